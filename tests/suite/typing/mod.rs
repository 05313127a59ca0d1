//! Arguments, queries and files as people type and save them.

mod arguments;
mod files;
mod labels;
mod pages;
mod periods;
mod times;

use crate::support::Scratch;
use crate::support::cli::{BINARY, Run};

impl Scratch {
    /// What a command that succeeds writes to stdout and to stderr.
    #[track_caller]
    fn both(&self, args: &[&str], stdin: &str) -> (String, String) {
        let run = Run::of(&mut self.program(BINARY, args), stdin.as_bytes());
        let stderr = run.stderr.clone();
        (run.ok(), stderr)
    }

    #[track_caller]
    fn remarks(&self, line: &str) -> String {
        self.both(&line.split_whitespace().collect::<Vec<_>>(), "").1
    }
}
