//! One moto server on loopback. Unlike Garage, it has conditional writes, versions and TLS.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use super::garage::give_up;
use super::{Helper, command, eventually, run};

pub struct Moto {
    pub folder: tempfile::TempDir,
    pub endpoint: String,
    _server: Helper,
}

impl Moto {
    /// With the buckets `one` and `versioned`.
    pub fn start() -> Self {
        Self::serving("http", "")
    }

    /// Its certificate is for `localhost` and `one.localhost`, and is signed by `ca.pem` in its folder.
    pub fn with_tls() -> Self {
        Self::serving("https", "-c server.pem -k server.key")
    }

    fn serving(scheme: &str, options: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let sh =
            |script: &str| run(command("sh").args(["-ec", script]).current_dir(&folder)).exits(0);
        let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        sh(&format!(
            "{new} -subj /CN=ca -keyout ca.key -out ca.pem
             {new} -subj /CN=s3 -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
               -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,DNS:one.localhost"
        ));
        let address = give_up(TcpListener::bind("127.0.0.1:0").unwrap());
        let mut server = Command::new("moto_server");
        server
            .args(["-H", "127.0.0.1", "-p", &address.port().to_string()])
            .args(options.split_whitespace());
        server
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let server =
            Helper(server.spawn().expect("these tests need moto; use scripts/test.sh --s3"));
        eventually("moto listens", || TcpStream::connect(address).is_ok());
        let endpoint = format!("{scheme}://localhost:{}", address.port());
        let put = "curl -sf --noproxy '*' --cacert ca.pem -H content-type:text/xml -X PUT";
        let on = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
        sh(&format!(
            "{put} {endpoint}/one; {put} {endpoint}/versioned; {put} -d '{on}' '{endpoint}/versioned?versioning'"
        ));
        let keys =
            "[default]\naws_access_key_id = first-id\naws_secret_access_key = first-secret\n";
        fs::write(folder.path().join("credentials"), keys).unwrap();
        Self { folder, endpoint, _server: server }
    }

    pub fn entry(&self, bucket: &str, prefix: &str) -> String {
        let (endpoint, keys) = (&self.endpoint, self.folder.path().join("credentials"));
        format!(
            "[[backends]]\nurl = 's3://{bucket}/{prefix}'\nendpoint = '{endpoint}'\ncredentials_file = {keys:?}\n"
        )
    }
}
