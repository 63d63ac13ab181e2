//! One Garage server on loopback, with a key and some buckets.

#![allow(dead_code, reason = "the unit tests and the mount tests each use a part")]

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use futures_util::StreamExt;
use object_store::ObjectStore;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use rustix::process::{Pid, Signal};

pub const KEY_ID: &str = "GK0123456789abcdef01234567";
pub const SECRET: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2";

/// Frees a port. Closing alone would not while another test forks, whose child shares the socket.
pub fn give_up(listener: TcpListener) -> SocketAddr {
    let address = listener.local_addr().unwrap();
    rustix::net::shutdown(&listener, rustix::net::Shutdown::Both).unwrap();
    address
}

pub struct Garage {
    folder: tempfile::TempDir,
    pub endpoint: String,
    server: Option<Child>,
}

impl Garage {
    pub fn start(buckets: &[&str]) -> Self {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [api, rpc] = listeners.map(give_up);
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            "metadata_dir = 'meta'\ndata_dir = 'data'\nreplication_factor = 1\ncompression_level = 'none'\n\
             rpc_bind_addr = '{rpc}'\nrpc_public_addr = '{rpc}'\nrpc_secret = '{SECRET}'\n\
             [s3_api]\ns3_region = 'garage'\napi_bind_addr = '{api}'\n"
        );
        fs::write(folder.path().join("garage.toml"), config).unwrap();
        let keys =
            format!("[default]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n");
        fs::write(folder.path().join("credentials"), keys).unwrap();
        let mut garage = Self { folder, endpoint: format!("http://{api}"), server: None };
        garage.restart();
        let node = garage.admin("node id -q");
        garage.admin(&format!("layout assign -z zone -c 100G {}", &node[..16]));
        garage.admin("layout apply --version 1");
        garage.admin(&format!("key import --yes -n test {KEY_ID} {SECRET}"));
        for bucket in buckets {
            garage.admin(&format!("bucket create {bucket}"));
            garage.admin(&format!("bucket allow --read --write {bucket} --key test"));
        }
        garage
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new("garage");
        command.args(["-c", "garage.toml"]).args(words.split(' ')).current_dir(self.folder.path());
        command.env("RUST_LOG", "error").stdin(Stdio::null());
        command
    }

    pub fn admin(&self, words: &str) -> String {
        let output = self.command(words).output().unwrap();
        assert!(output.status.success(), "{words}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn restart(&mut self) {
        let server = self.command("server").stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        self.server = Some(server.expect("these tests need Garage; use scripts/test.sh --s3"));
        let is_up = |_| {
            std::thread::sleep(Duration::from_millis(100));
            self.command("status").output().unwrap().status.success()
                && std::net::TcpStream::connect(&self.endpoint["http://".len()..]).is_ok()
        };
        assert!((0..600).any(is_up), "Garage has not started");
    }

    pub fn signal(&self, signal: Signal) {
        let server = Pid::from_child(self.server.as_ref().unwrap());
        rustix::process::kill_process(server, signal).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some(mut server) = self.server.take() {
            let _ = (server.kill(), server.wait());
        }
    }

    /// A `[[backends]]` table, with the server as its domain.
    pub fn entry(&self, bucket: &str, prefix: &str) -> String {
        let (endpoint, keys) = (&self.endpoint, self.folder.path().join("credentials"));
        format!(
            "[[backends]]\nurl = 's3://{bucket}/{prefix}'\nendpoint = '{endpoint}'\nregion = 'garage'\n\
             credentials_file = {keys:?}\ndomain = '{endpoint}'\n"
        )
    }

    pub fn client(&self, bucket: &str) -> AmazonS3 {
        client_at(&self.endpoint, bucket)
    }

    pub fn objects(&self, bucket: &str) -> Vec<object_store::ObjectMeta> {
        block_on(self.client(bucket).list(None).map(Result::unwrap).collect())
    }

    pub fn empty(&self, bucket: &str) {
        self.empty_prefix(bucket, "");
    }

    pub fn empty_prefix(&self, bucket: &str, prefix: &str) {
        let all = self.objects(bucket).into_iter().map(|object| object.location);
        let paths: Vec<_> = all.filter(|it| it.as_ref().starts_with(prefix)).map(Ok).collect();
        block_on(
            self.client(bucket).delete_stream(futures_util::stream::iter(paths).boxed()).count(),
        );
    }
}

/// A plain client, as another program would have.
pub fn client_at(endpoint: &str, bucket: &str) -> AmazonS3 {
    let builder = AmazonS3Builder::new().with_endpoint(endpoint).with_allow_http(true);
    let builder = builder
        .with_access_key_id(KEY_ID)
        .with_secret_access_key(SECRET)
        .with_unsigned_payload(true);
    builder.with_region("garage").with_bucket_name(bucket).build().unwrap()
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap().block_on(work)
}

impl Drop for Garage {
    fn drop(&mut self) {
        self.kill();
    }
}
