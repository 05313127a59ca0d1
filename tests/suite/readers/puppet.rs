//! A process that reads or writes an index as it is told, from wherever a test puts it.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Lines, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};

use blockseek::{Database, OpenOptions, Snapshot};

use crate::support::cli::{Running, child_test};
use crate::support::ticks;

const CHILD: &str = "readers::puppet::child_does_as_told";
const NOBODY: u32 = 65534;
pub const HEAD: u64 = 2;
/// The commits of one [`churn`].
pub const CHURN: u64 = 4;

/// Replaces every block after the first, again and again, and so frees and reuses most pages.
pub fn churn(db: &Database) {
    for _ in 0..CHURN {
        let fork = fork_of(&db.snapshot().unwrap()) + 1;
        let blocks = (1..=HEAD).map(|number| ticks::block(number, fork));
        blocks
            .fold(db.transaction().unwind(0), |reorg, block| reorg.apply(block))
            .commit()
            .unwrap();
    }
}

fn fork_of(snapshot: &Snapshot) -> u64 {
    snapshot.header(HEAD).unwrap().timestamp.unwrap()
}

/// The fork that `snapshot` shows, once all of it has been read and found to agree.
pub fn checked_fork(snapshot: &Snapshot) -> u64 {
    assert_eq!(snapshot.verify().unwrap().problems, [""; 0]);
    ticks::assert_whole(snapshot);
    fork_of(snapshot)
}

#[test]
#[ignore = "a part of another test"]
fn child_does_as_told() {
    let Ok(path) = std::env::var("BLOCKSEEK_TEST_DB") else { return };
    let (db, mut held) = (OpenOptions::new().open(path).unwrap(), Vec::new());
    for order in std::io::stdin().lines() {
        let order = order.unwrap();
        let reply = match order.split_once(' ').unwrap_or((&order, "")) {
            ("pid", _) => std::process::id().to_string(),
            ("hold", _) => {
                held.push(db.snapshot().unwrap());
                fork_of(held.last().unwrap()).to_string()
            }
            ("release", _) => fork_of(&held.remove(0)).to_string(),
            ("check", _) => format!("{:?}", Vec::from_iter(held.iter().map(checked_fork))),
            ("chase", last) => {
                while checked_fork(&db.snapshot().unwrap()).to_string() != last {}
                last.to_owned()
            }
            ("churn", _) => {
                churn(&db);
                fork_of(&db.snapshot().unwrap()).to_string()
            }
            ("write", _) => db.unwind(HEAD).unwrap_err().to_string(),
            ("oldest", _) => format!("{:?}", oldest_reader(&db)),
            _ => panic!("{order}"),
        };
        println!("reply {reply}");
    }
}

/// Its process, and how many commits it is behind.
pub fn oldest_reader(db: &Database) -> Option<(u32, u64)> {
    let reader = db.snapshot().unwrap().usage().unwrap().oldest_reader?;
    Some((reader.pid, reader.commits_behind))
}

/// `command` in a namespace in which `dir` is mounted read-only.
pub fn through_read_only_mount(dir: &Path, command: &Command) -> Command {
    let script = r#"mount --bind "$0" "$0"; mount -o remount,bind,ro "$0"; exec "$@""#;
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--mount", "sh", "-ec", script]).arg(dir);
    wrap(unshare, command)
}

fn wrap(mut outer: Command, inner: &Command) -> Command {
    outer.arg(inner.get_program()).args(inner.get_args());
    outer.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
    outer
}

fn set_modes(dir: &Path, of_dir: u32, of_files: u32) {
    fs::set_permissions(dir, Permissions::from_mode(of_dir)).unwrap();
    for file in fs::read_dir(dir).unwrap() {
        fs::set_permissions(file.unwrap().path(), Permissions::from_mode(of_files)).unwrap();
    }
}

/// Killed when dropped.
pub struct Puppet {
    process: Running,
    replies: Lines<BufReader<ChildStdout>>,
    /// As it knows itself.
    pub pid: u32,
}

impl Puppet {
    /// Returns once it has the index open.
    fn start(mut command: Command) -> Self {
        let mut process = Running::start(command.stdin(Stdio::piped()));
        let replies = BufReader::new(process.0.stdout.take().unwrap()).lines();
        let mut puppet = Self { process, replies, pid: 0 };
        puppet.pid = puppet.ask("pid").parse().unwrap();
        puppet
    }

    pub fn ordinary(dir: &Path) -> Self {
        Self::start(child_test(CHILD, dir))
    }

    /// It may write to nothing in `dir`.
    pub fn unprivileged(dir: &Path) -> Self {
        let mut command = child_test(CHILD, dir);
        // Root heeds no permissions, so it hands over to a user that may not see this binary's path.
        if dir.metadata().unwrap().uid() == 0 {
            let link = Path::new("/proc/self/exe");
            let mut other =
                Command::new(if link.exists() { link.as_os_str() } else { command.get_program() });
            other.args(command.get_args()).env("BLOCKSEEK_TEST_DB", dir).uid(NOBODY).gid(NOBODY);
            fs::set_permissions(dir.join(".."), Permissions::from_mode(0o755)).unwrap();
            command = other;
        }
        set_modes(dir, 0o555, 0o444);
        let puppet = Self::start(command);
        set_modes(dir, 0o755, 0o644);
        puppet
    }

    pub fn on_read_only_mount(dir: &Path) -> Self {
        Self::start(through_read_only_mount(dir, &child_test(CHILD, dir)))
    }

    /// The first process of a container.
    pub fn pid_one(dir: &Path) -> Self {
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--pid", "--fork", "--kill-child"]);
        let puppet = Self::start(wrap(unshare, &child_test(CHILD, dir)));
        assert_eq!(puppet.pid, 1);
        puppet
    }

    pub fn tell(&mut self, order: &str) {
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{order}").unwrap();
    }

    #[track_caller]
    pub fn reply(&mut self) -> String {
        let mut lines = self.replies.by_ref().map_while(Result::ok);
        lines.find_map(|line| Some(line.split_once("reply ")?.1.to_owned())).expect("it died")
    }

    #[track_caller]
    pub fn ask(&mut self, order: &str) -> String {
        self.tell(order);
        self.reply()
    }

    /// Has it close the index, and end.
    pub fn quit(mut self) {
        assert!(self.process.0.wait().unwrap().success());
    }

    /// Returns once it is gone, even if it was a child of the process that was started.
    pub fn kill(mut self) {
        // The end of its input would have it close the index in good order.
        let _input = self.process.0.stdin.take();
        drop(self.process);
        self.replies.for_each(drop);
    }
}
