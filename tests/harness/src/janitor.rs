//! Ends what this process started, even if it is killed.
//!
//! Children share one process group, and files one folder. A shell outside that group waits on a
//! pipe that only this process holds, and clears up when it closes.

use std::ffi::OsStr;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

const CLEAR_UP: &str = r#"
read -r _
kill -KILL -- "-$1"
for marker in "$2"/server-*/server; do
  [ -e "$marker" ] && WEIR_SERVER_DIR=${marker%/server} "$3" stop "$(cat "$marker")"
done
rm -rf "$2"
"#;

struct Janitor {
    /// Keeps the process group in being while it has no other member.
    leader: Child,
    folder: PathBuf,
    _shell: Child,
}

static JANITOR: LazyLock<Janitor> = LazyLock::new(|| {
    let folder = readable().prefix("weir-run-").tempdir().unwrap().keep().canonicalize().unwrap();
    let apart = |command: &mut Command| {
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    };
    let leader = apart(Command::new("sleep").arg(i32::MAX.to_string()));
    let mut shell = Command::new("bash");
    shell.args(["-c", CLEAR_UP, "janitor", &leader.id().to_string()]).arg(&folder).arg(crate::repo("scripts/server"));
    Janitor { leader, folder, _shell: apart(&mut shell) }
});

/// Some servers drop to another user, who must still reach their folder.
fn readable() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.permissions(Permissions::from_mode(0o755));
    builder
}

/// A command whose process, and its children, end with this one. Its standard input is empty.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.process_group(JANITOR.leader.id() as i32).stdin(Stdio::null());
    command
}

pub(crate) fn folder(prefix: &'static str) -> TempDir {
    readable().prefix(prefix).tempdir_in(&JANITOR.folder).unwrap()
}
