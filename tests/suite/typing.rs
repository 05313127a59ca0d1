//! Arguments, queries and files as people type and save them.
