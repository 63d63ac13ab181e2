use std::cell::Cell;
use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use rustix::mount::MountPropagationFlags;
use rustix::process::{Pid, Signal};
use rustix::thread::UnshareFlags;
use serde_json::Value;

use super::*;

/// Killing the daemon fails every call that waits on its mount, so no test can hang for longer.
const LIFETIME: Duration = Duration::from_secs(900);

/// A folder with `dirs.toml`, backends `d0/pool`, `d1/pool` and so on, and a mount point `mnt`.
pub struct Rig {
    pub root: PathBuf,
    pub backends: usize,
    daemon: Arc<Mutex<Option<Child>>>,
    _watchdog: mpsc::Sender<()>,
}

#[allow(unsafe_code)]
fn unshare(namespace: UnshareFlags) {
    assert!(!namespace.contains(UnshareFlags::FILES));
    // SAFETY: only unsharing the table of descriptors is unsound.
    unsafe { rustix::thread::unshare_unsafe(namespace) }.unwrap();
}

/// Otherwise a container that one test starts would keep the mounts of all others alive.
fn enter_own_mount_namespace() {
    thread_local!(static HAS_ENTERED: Cell<bool> = const { Cell::new(false) });
    if !HAS_ENTERED.replace(true) {
        unshare(UnshareFlags::NEWNS);
        let recursively = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
        rustix::mount::mount_change("/", recursively).unwrap();
    }
}

impl Rig {
    pub fn new(backends: usize, settings: &str) -> Self {
        assert!(rustix::process::geteuid().is_root(), "these tests need root; use scripts/test.sh");
        enter_own_mount_namespace();
        let root = tempfile::tempdir().unwrap().keep().canonicalize().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        let (alive, ended) = mpsc::channel();
        let daemon = Arc::new(Mutex::new(None::<Child>));
        let watched = Arc::clone(&daemon);
        std::thread::spawn(move || {
            let _ = ended.recv_timeout(LIFETIME);
            watched.lock().unwrap().as_mut().map(Child::kill);
        });
        let rig = Self { root, backends, daemon, _watchdog: alive };
        rig.configure(settings);
        rig
    }

    pub fn mounted(backends: usize, settings: &str) -> Self {
        let rig = Self::new(backends, settings);
        rig.mount();
        rig
    }

    pub fn configure(&self, settings: &str) {
        let paths: Vec<_> = (0..self.backends).map(|index| format!("d{index}/pool")).collect();
        fs::write(self.root.join("dirs.toml"), format!("backends = {paths:?}\n{settings}\n"))
            .unwrap();
    }

    pub fn backend(&self, index: usize) -> PathBuf {
        self.root.join(format!("d{index}/pool"))
    }

    /// Gives each backend a tmpfs of its own, with these options.
    pub fn on_disks(options: &[&str], settings: &str) -> Self {
        let rig = Self::new(options.len(), settings);
        options.iter().enumerate().for_each(|(index, options)| rig.plug_in(index, options));
        rig.mount();
        rig
    }

    /// For tests that a stall of the shared disk would upset: a slow backend is read around.
    pub fn in_memory(backends: usize, settings: &str) -> Self {
        Self::on_disks(&vec!["size=1G"; backends], settings)
    }

    pub fn plug_in(&self, index: usize, options: &str) {
        self.sh(&format!("mkdir -p d{index}; mount -t tmpfs -o {options} none d{index}"));
    }

    /// Takes disks from their mount points, and keeps each at `awayN`.
    pub fn unplug(&self, disks: &[usize]) {
        for n in disks {
            self.sh(&format!("mount --mkdir --bind d{n} away{n}; umount -l d{n}"));
        }
    }

    pub fn plug_back(&self, disks: &[usize]) {
        disks.iter().for_each(|n| drop(self.sh(&format!("mount --move away{n} d{n}"))));
    }

    pub fn free_bytes(&self) -> usize {
        let found = rustix::fs::statvfs(self.at("")).unwrap();
        (found.f_bavail * found.f_frsize) as usize
    }

    /// Grows a file until the pool refuses every write, even after tidying up.
    pub fn exhaust(&self, name: &str) {
        let mut file = fs::File::options().create(true).append(true).open(self.at(name)).unwrap();
        let chunk = noise(1, MIB);
        while file.write_all(&chunk[..1]).is_ok() {
            for bytes in [MIB, 32 * KIB, KIB, 32, 1] {
                let appended = (0..).try_for_each(|_| file.write_all(&chunk[..bytes]));
                assert_eq!(errno(appended), libc::ENOSPC);
            }
            self.wait();
        }
    }

    /// Starts a program in the rig's folder.
    pub fn start(&self, program: &str, arguments: &str) -> Helper {
        let mut command = Command::new(program);
        command
            .args(arguments.split(' '))
            .current_dir(&self.root)
            .stdin(Stdio::null())
            .stdout(Stdio::null());
        Helper(command.stderr(Stdio::null()).spawn().unwrap())
    }

    /// Starts a script that ends in `exec`, and returns once it has created the file `ready`.
    pub fn hold(&self, script: &str) -> Helper {
        let ready = self.root.join("ready");
        let _ = fs::remove_file(&ready);
        fs::write(self.root.join("hold.sh"), script).unwrap();
        let mut helper = self.start("bash", "-e hold.sh");
        eventually("the script is ready", || {
            assert_eq!(helper.0.try_wait().unwrap(), None, "{script}");
            ready.exists()
        });
        helper
    }

    /// Gives this thread, and the programs that it starts, a network of their own.
    pub fn isolate_network(&self) {
        unshare(UnshareFlags::NEWNET);
        self.sh("ip link set lo up");
    }

    /// Starts a long command, and ends it once the daemon has read 100 MiB for it.
    pub fn interrupt(&self, arguments: &str) {
        let read_bytes = || {
            let counts = fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
            counts.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
        };
        let (before, command) = (read_bytes(), self.start(UDLRCFS, arguments));
        eventually("it has begun", || read_bytes() > before + 100 * MIB);
        // Held until its next report is due, or a fast daemon could finish before it notices.
        self.signal(Signal::STOP);
        // Not by SIGINT, which is ignored if the tests run in the background of a script.
        drop(command);
        std::thread::sleep(std::time::Duration::from_millis(200));
        self.signal(Signal::CONT);
    }

    /// The number of the backend that a report names.
    pub fn index_of(&self, path: &Value) -> usize {
        (0..64).find(|&index| self.backend(index) == Path::new(path.as_str().unwrap())).unwrap()
    }

    /// A path on the mount.
    pub fn at(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join("mnt").join(path)
    }

    /// Runs a bash script in the rig's folder, with `udlrcfs` and the project's scripts on the PATH.
    pub fn try_sh(&self, script: &str) -> Ran {
        let folders = [
            Path::new(UDLRCFS).parent().unwrap().into(),
            Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts"),
        ];
        let inherited = std::env::var_os("PATH").unwrap();
        let path =
            std::env::join_paths(folders.into_iter().chain(std::env::split_paths(&inherited)));
        let mut bash = command("bash");
        bash.args(["-euo", "pipefail", "-c", script]).current_dir(&self.root);
        run(bash.env("PATH", path.unwrap()).env("XDG_STATE_HOME", self.root.join("state")))
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Ran {
        self.try_sh(script).exits(0)
    }

    /// Runs a script as an ordinary user, who finds the program at `./udlrcfs`.
    #[track_caller]
    pub fn sh_as_nobody(&self, script: &str) -> Ran {
        let script = format!("trap 'fusermount3 -uzq mnt || true' EXIT\n{script}");
        fs::write(self.root.join("as-user.sh"), script).unwrap();
        self.equip_nobody();
        self.sh(&format!("{AS_NOBODY} bash -e as-user.sh"))
    }

    /// Gives the rig's folder to an ordinary user, with the program at `./udlrcfs`.
    pub fn equip_nobody(&self) {
        // Debian lets everyone open /dev/fuse. Some containers do not, so this brings its own.
        self.sh("
            [ -e dev ] && exit
            cp \"$(command -v udlrcfs)\" .; chown nobody .
            mount --mkdir -t tmpfs -o dev none dev; mknod -m 666 dev/fuse c 10 229
            mount --bind dev/fuse /dev/fuse
        ");
    }

    #[track_caller]
    pub fn mount(&self) {
        self.mount_with(&[]);
    }

    #[track_caller]
    pub fn mount_with(&self, arguments: &[&str]) {
        let log =
            fs::File::options().create(true).append(true).open(self.root.join("log")).unwrap();
        let mut daemon = Command::new(UDLRCFS);
        daemon.args(["mount", "-f", "mnt", "--backends", "dirs.toml"]).args(arguments);
        daemon.current_dir(&self.root).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        *self.daemon.lock().unwrap() = Some(daemon.spawn().unwrap());
        eventually("the mount works", || {
            assert_eq!(self.exit_code(), None, "the daemon has ended");
            // In one look, since a dead mount may be cleared between two.
            rustix::fs::statfs(self.at("")).is_ok_and(|it| it.f_type == libc::FUSE_SUPER_MAGIC)
        });
    }

    pub fn is_mounted(&self) -> bool {
        self.mount_points().contains(&self.root.join("mnt"))
    }

    /// Those in the rig's folder, oldest first.
    pub fn mount_points(&self) -> Vec<PathBuf> {
        let table = String::from_utf8_lossy(&fs::read("/proc/thread-self/mounts").unwrap())
            .replace("\\040", "\0");
        let points = table.lines().filter_map(|line| line.split(' ').nth(1));
        points
            .map(|point| PathBuf::from(point.replace('\0', " ")))
            .filter(|p| p.starts_with(&self.root))
            .collect()
    }

    fn exit_code(&self) -> Option<i32> {
        let status = self.daemon.lock().unwrap().as_mut().unwrap().try_wait().unwrap();
        status.map(|status| status.code().unwrap_or(-1))
    }

    #[track_caller]
    pub fn await_exit(&self) -> i32 {
        eventually("the daemon ends", || self.exit_code().is_some());
        self.exit_code().unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.lock().unwrap().as_ref().unwrap().id()
    }

    pub fn limit_descriptors(&self, count: usize) {
        self.sh(&format!("prlimit --pid {} --nofile={count}:", self.pid()));
    }

    pub fn peak_memory_bytes(&self) -> usize {
        let peak = self.sh(&format!("awk '/VmHWM/ {{ print $2 }}' /proc/{}/status", self.pid()));
        peak.out.trim().parse::<usize>().unwrap() * KIB
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// Leaves a dead mount behind.
    pub fn crash(&self) {
        self.signal(Signal::KILL);
        self.await_exit();
    }

    #[track_caller]
    pub fn umount(&self) {
        // While another test forks, its child holds this process's open files for a moment.
        eventually("the mount is not busy", || {
            let ran = self.try_sh("udlrcfs umount mnt");
            !ran.err.contains("busy") && ran.exits(0).code == 0
        });
        assert_eq!(self.await_exit(), 0);
    }

    /// Also the surest way to empty the kernel's caches.
    #[track_caller]
    pub fn remount(&self) {
        self.umount();
        self.mount();
    }

    #[track_caller]
    pub fn wait(&self) {
        self.sh("udlrcfs wait mnt");
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        let ran = self.try_sh("udlrcfs status --json mnt");
        let status = ran.json();
        let codes = [("healthy", 0), ("degraded", 3), ("data-unreadable", 4)];
        assert!(codes.contains(&(status["health"].as_str().unwrap(), ran.code)), "{ran:?}");
        status
    }

    #[track_caller]
    pub fn assert_heals(&self) {
        self.wait();
        let status = self.status();
        assert_eq!(status["health"], "healthy", "{status:#}");
    }

    pub fn states(&self) -> Vec<String> {
        items(&self.status()["backends"])
            .iter()
            .map(|it| it["state"].as_str().unwrap().into())
            .collect()
    }

    pub fn counter(&self, name: &str) -> u64 {
        number(&self.status()["counters"][name])
    }

    #[track_caller]
    pub fn inspect(&self, path: &str) -> Value {
        run(command(UDLRCFS).args(["inspect", "--json"]).arg(self.at(path))).exits(0).json()
    }

    /// The file that holds a shard from `inspect`.
    pub fn object(&self, shard: &Value) -> PathBuf {
        Path::new(shard["backend"].as_str().unwrap()).join(shard["object"].as_str().unwrap())
    }

    #[track_caller]
    pub fn delete(&self, backends: impl IntoIterator<Item = usize>) {
        for index in backends {
            // A file that the daemon creates just as the deletion begins can be in its way.
            eventually("the backend is deleted", || {
                fs::remove_dir_all(self.backend(index)).is_ok()
            });
        }
    }

    /// What the backends take on their disks.
    pub fn disk_bytes(&self) -> u64 {
        let files = (0..self.backends).flat_map(|index| walkdir::WalkDir::new(self.backend(index)));
        files
            .flatten()
            .filter_map(|file| file.path().metadata().ok())
            .map(|found| found.blocks() * 512)
            .sum()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.root.join("log")).unwrap_or_default()
    }
}

/// A process that ends with the test.
pub struct Helper(pub Child);

impl Helper {
    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.lock().unwrap().take() {
            let _ = (daemon.kill(), daemon.wait());
        }
        if std::thread::panicking() {
            eprintln!("--- the daemon's log\n{}", self.log());
        }
        for point in self.mount_points().iter().rev() {
            let _ = command(UDLRCFS).args(["umount", "--force"]).arg(point).output();
            let _ = rustix::mount::unmount(point, rustix::mount::UnmountFlags::DETACH);
        }
        let _ = fs::remove_dir_all(&self.root);
    }
}
