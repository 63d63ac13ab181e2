//! `[encryption]`: where the key comes from.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use super::{paths, syntax};
use crate::crypto::{Cost, Secret};
use crate::error::{Error, Result};
use crate::workers;

const ASKER: &str = "systemd-ask-password";
/// For the last words of a command. Something that it has started may keep the pipe open for good.
const RELAY_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug)]
pub struct EncryptionConfig {
    pub source: KeySource,
    /// For new slots.
    pub cost: Cost,
}

#[derive(Clone, Debug)]
pub enum KeySource {
    File(PathBuf),
    Command {
        program: String,
        arguments: Vec<String>,
        folder: PathBuf,
    },
    Ask,
    #[cfg(test)]
    Known(&'static str),
}

impl EncryptionConfig {
    pub(super) fn new(file: &Path, settings: syntax::Encryption) -> Result<Self> {
        let source = match (settings.key_file, settings.key_command.split_first()) {
            (None, None) => KeySource::Ask,
            (Some(listed), None) => {
                KeySource::File(paths::absolute(file, "the key file", &listed)?)
            }
            (None, Some((program, arguments))) => KeySource::Command {
                program: program.clone(),
                arguments: arguments.into(),
                folder: file.parent().unwrap_or(Path::new("/")).into(),
            },
            (Some(_), Some(_)) => {
                return Err(Error::Config(
                    "`[encryption]` has both `key_file` and `key_command`; remove one".into(),
                ));
            }
        };
        Ok(Self { source, cost: Cost::USUAL })
    }

    /// The key file, if other users may read it.
    pub fn exposed_file(&self) -> Option<&Path> {
        let KeySource::File(path) = &self.source else { return None };
        let lets_others = |path: &Path, bit| path.metadata().is_ok_and(|it| it.mode() & bit != 0);
        (lets_others(path, 0o4) && path.ancestors().skip(1).all(|it| lets_others(it, 0o1)))
            .then_some(path)
    }
}

impl KeySource {
    /// How often it is worth trying, if the key is wrong.
    pub fn tries(&self) -> usize {
        if matches!(self, Self::Ask) { 3 } else { 1 }
    }

    /// What messages call the key that it gives.
    pub fn name(&self) -> String {
        match self {
            Self::File(path) => format!("the key in {path:?}"),
            Self::Command { .. } => "the key from `key_command`".into(),
            _ => "the passphrase".into(),
        }
    }

    /// Like `read`. A person must give it twice.
    pub fn read_new(&self, prompt: &str) -> Result<Secret> {
        let secret = self.read(prompt)?;
        if matches!(self, Self::Ask) && self.read("The same again:")? != secret {
            return Err(Error::Failed(
                "the two passphrases differ, and nothing was changed; try again".into(),
            ));
        }
        Ok(secret)
    }

    pub fn read(&self, prompt: &str) -> Result<Secret> {
        forbid_core_dumps()?;
        let (secret, remedy) = match self {
            Self::File(path) => {
                (File::open(path).and_then(Secret::read), "put the key there, or name another file")
            }
            Self::Command { program, arguments, folder } => (
                run(Command::new(program).args(arguments).current_dir(folder)),
                "make sure that the command prints the key",
            ),
            Self::Ask => {
                (ask_again_if_empty(prompt), "type one on a terminal, or give the key in a file")
            }
            #[cfg(test)]
            Self::Known(text) => (Secret::read(text.as_bytes()), ""),
        };
        secret.map_err(|error| {
            Error::Config(format!(
                "cannot get {}: {error}. Nothing was changed; {remedy}",
                self.name()
            ))
        })
    }
}

/// Also keeps other processes of the same user out of this one's memory.
pub fn forbid_core_dumps() -> io::Result<()> {
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

fn ask_again_if_empty(prompt: &str) -> io::Result<Secret> {
    ask(prompt)
        .or_else(|error| if error.kind() == Secret::EMPTY { ask(prompt) } else { Err(error) })
}

fn ask(prompt: &str) -> io::Result<Secret> {
    if File::open("/dev/tty").is_ok() {
        let typed = Zeroizing::new(rpassword::prompt_password(format!("{prompt} "))?);
        return Secret::read(typed.as_bytes());
    }
    // Without systemd there is seldom an agent to answer.
    let seconds = if Path::new("/run/systemd/system").exists() { 90 } else { 2 };
    let mut asker = Command::new(ASKER);
    asker.arg(format!("--timeout={seconds}")).args(["--", &prompt.replace('\n', " ")]);
    run(asker.stdin(Stdio::null())).map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("there is no terminal, and {ASKER} gave none: {error}"),
        )
    })
}

fn run(command: &mut Command) -> io::Result<Secret> {
    // `mount` waits until the daemon's standard error is closed, so no other process may inherit that.
    let spawned =
        crate::priority::as_ordinary(command).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child =
        spawned.map_err(|error| io::Error::other(format!("its program cannot be run: {error}")))?;
    let relay = |mut from| workers::spawn(move || io::copy(&mut from, &mut io::stderr())).ok();
    let relayed = child.stderr.take().and_then(relay);
    let secret = child.stdout.take().map_or(Err(ErrorKind::BrokenPipe.into()), Secret::read);
    let status = child.wait()?;
    relayed.inspect(|it| drop(it.recv_timeout(RELAY_PATIENCE)));
    if status.success() { secret } else { Err(io::Error::other(format!("it ended with {status}"))) }
}
