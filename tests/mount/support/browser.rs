//! Headless Chromium, driven over WebDriver.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};

use super::*;

const DRIVER: &str = "http://127.0.0.1:9515";

pub struct Browser<'a> {
    rig: &'a Rig,
    driver: Child,
    session: String,
}

impl<'a> Browser<'a> {
    /// The rig must have a network of its own.
    pub fn open(rig: &'a Rig, url: &str) -> Self {
        let mut driver = Command::new("chromedriver");
        driver.arg("--port=9515").env("TMPDIR", &rig.root).env("HOME", &rig.root).process_group(0);
        let driver = driver.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let mut browser = Self { rig, driver, session: String::new() };
        eventually("the driver listens", || {
            rig.try_sh(&format!("{CURL} {DRIVER}/status")).code == 0
        });
        // The tests run as root, and Chromium's sandbox refuses that.
        let flags = ["--headless", "--no-sandbox", "--no-proxy-server", "--disable-dev-shm-usage"];
        let options = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": options } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({ "url": url }));
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        std::fs::write(self.rig.root.join("request"), body.to_string()).unwrap();
        let url = format!("{DRIVER}/session{}{path}", self.session);
        self.rig.sh(&format!("{CURL} --fail-with-body --json @request {url}")).json()["value"]
            .take()
    }

    fn call(&self, method: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({ "cmd": method, "params": parameters }))
    }

    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// What can be seen of the element with this id.
    pub fn text(&self, id: &str) -> String {
        let script = format!(
            "(it => it.checkVisibility() ? it.innerText : '')(document.getElementById('{id}'))"
        );
        self.evaluate(&script).as_str().unwrap().replace('\u{a0}', " ")
    }

    #[track_caller]
    pub fn await_text(&self, id: &str, words: &str) {
        eventually(&format!("#{id} says {words:?}"), || self.text(id).contains(words));
    }

    /// What has gone wrong since the last call, such as a request that the page's policy has refused.
    pub fn complaints(&self) -> Value {
        self.post("/se/log", json!({ "type": "browser" }))
    }

    /// Also saves a picture of the page, if `UDLRCFS_SCREENSHOTS` names a folder.
    #[track_caller]
    pub fn assert_fits(&self, name: &str, width: u64, scheme: &str) {
        let resize = |height| {
            let screen = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600 });
            self.call("Emulation.setDeviceMetricsOverride", screen);
        };
        self.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        resize(600);
        assert!(number(&self.evaluate("document.documentElement.scrollWidth")) <= width, "{name}");
        if let Ok(folder) = std::env::var("UDLRCFS_SCREENSHOTS") {
            resize(number(&self.evaluate("document.documentElement.scrollHeight")));
            let picture = self.call("Page.captureScreenshot", json!({}));
            std::fs::write(self.rig.root.join("picture"), picture["data"].as_str().unwrap())
                .unwrap();
            self.rig.sh(&format!("base64 -d picture >'{folder}/{name}.png'"));
        }
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        let _ =
            (kill_process_group(Pid::from_child(&self.driver), Signal::KILL), self.driver.wait());
    }
}
