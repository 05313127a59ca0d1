//! Traces that lie, and how far the doubt must reach.

mod against_truth;
mod by_example;
mod payments;
