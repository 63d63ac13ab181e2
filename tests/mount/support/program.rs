//! Another process, which keeps files open and mapped. `program.py` has what it can do.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use super::Helper;

pub struct Program {
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    process: Option<Helper>,
}

impl Program {
    pub fn start(folder: &Path) -> Self {
        let mut python = Command::new("/usr/bin/python3");
        python.args(["-I", "-c", include_str!("program.py")]).current_dir(folder);
        let mut child = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        Self { input, output: BufReader::new(output), process: Some(Helper(child)) }
    }

    /// Does not wait for the answer.
    pub fn begin(&mut self, expression: &str) {
        writeln!(self.input, "{expression}").unwrap();
    }

    /// The value, or the errno.
    #[track_caller]
    pub fn answer(&mut self) -> Result<String, i32> {
        let mut line = String::new();
        assert!(self.output.read_line(&mut line).unwrap() > 0, "the program has ended");
        match line.trim_end().strip_prefix("errno ") {
            Some(number) => Err(number.parse().unwrap()),
            None => Ok(line.trim_end().into()),
        }
    }

    #[track_caller]
    pub fn try_run(&mut self, expression: &str) -> Result<String, i32> {
        self.begin(expression);
        self.answer()
    }

    #[track_caller]
    pub fn run(&mut self, expression: &str) -> String {
        match self.try_run(expression) {
            Ok(value) => value,
            Err(errno) => panic!("errno {errno} from {expression}"),
        }
    }
}

impl Drop for Program {
    /// After a failure it may be waiting for the pool, and can end only once the daemon has.
    fn drop(&mut self) {
        let process = self.process.take();
        if std::thread::panicking() {
            std::thread::spawn(move || drop(process));
        }
    }
}
