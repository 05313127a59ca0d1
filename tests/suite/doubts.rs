//! Traces that lie, and how far the doubt must reach.
