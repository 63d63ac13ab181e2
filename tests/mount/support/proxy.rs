//! An HTTP proxy on loopback that makes a real S3 server distant, or another vendor's.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// With its query.
    pub target: String,
    head: String,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.head, name)
    }

    pub fn is(&self, method: &str, part: &str) -> bool {
        self.method == method && self.target.contains(part)
    }
}

/// A status, a code and a message. Without a code there is no body.
pub type Refusal = (u16, &'static str, &'static str);
type Rule = Box<dyn FnMut(&Request, &[u8]) -> Option<Refusal> + Send>;

#[derive(Default)]
struct Shared {
    delay: Duration,
    rule: Option<Rule>,
    requests: Vec<Request>,
}

pub struct Proxy {
    pub endpoint: String,
    shared: Arc<Mutex<Shared>>,
    listener: TcpListener,
}

impl Proxy {
    pub fn before(endpoint: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (server, shared) = (endpoint["http://".len()..].to_owned(), Arc::default());
        let (accepting, for_clients) = (listener.try_clone().unwrap(), Arc::clone(&shared));
        std::thread::spawn(move || {
            for client in accepting.incoming().map_while(Result::ok) {
                let (server, shared) = (server.clone(), Arc::clone(&for_clients));
                std::thread::spawn(move || serve(client, &server, &shared));
            }
        });
        Self { endpoint: format!("http://{}", listener.local_addr().unwrap()), shared, listener }
    }

    /// Adds this to each round trip.
    pub fn delay(&self, milliseconds: u64) {
        self.shared.lock().unwrap().delay = Duration::from_millis(milliseconds);
    }

    /// The rule sees each request with its body, and may answer in the server's place.
    pub fn refuse(&self, rule: impl FnMut(&Request, &[u8]) -> Option<Refusal> + Send + 'static) {
        self.shared.lock().unwrap().rule = Some(Box::new(rule));
    }

    pub fn allow_all(&self) {
        self.shared.lock().unwrap().rule = None;
    }

    /// Those since the last call.
    pub fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.shared.lock().unwrap().requests)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
    }
}

pub fn like_backblaze(request: &Request, _: &[u8]) -> Option<Refusal> {
    let condition = request.header("if-match").or(request.header("if-none-match"));
    let message = "A header you provided implies functionality that is not implemented";
    condition.map(|_| (501, "NotImplemented", message))
}

pub fn like_ceph(request: &Request, _: &[u8]) -> Option<Refusal> {
    request
        .header("if-match")
        .filter(|it| it.contains('"'))
        .map(|_| (412, "PreconditionFailed", ""))
}

/// At its strictest: a refused write counts too.
pub fn like_r2() -> impl FnMut(&Request, &[u8]) -> Option<Refusal> {
    let mut written = HashMap::new();
    move |request, _| {
        let key = (request.method == "PUT").then(|| request.target.clone())?;
        let is_too_soon = written.insert(key, Instant::now())?.elapsed() < Duration::from_secs(1);
        is_too_soon.then_some((429, "TooManyRequests", "Reduce your concurrent request rate"))
    }
}

fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = head.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

fn read_head(from: &mut impl BufRead) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if from.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(head)
}

fn serve(mut client: TcpStream, server: &str, shared: &Mutex<Shared>) -> io::Result<()> {
    let mut upstream = TcpStream::connect(server)?;
    let (mut answers, mut to_client) = (upstream.try_clone()?, client.try_clone()?);
    [&client, &upstream].iter().try_for_each(|it| it.set_nodelay(true))?;
    // A client waits for each answer before its next request, so answers need no parsing.
    std::thread::spawn(move || {
        let _ = io::copy(&mut answers, &mut to_client);
        to_client.shutdown(Shutdown::Both)
    });
    let (mut requests, mut body) = (BufReader::new(client.try_clone()?), Vec::new());
    while let Ok(head) = read_head(&mut requests) {
        body.resize(header(&head, "content-length").map_or(0, |it| it.parse().unwrap()), 0);
        if requests.read_exact(&mut body).is_err() {
            break;
        }
        let [method, target] = [0, 1].map(|at| head.split(' ').nth(at).unwrap().to_owned());
        let request = Request { method, target, head };
        let delay = shared.lock().unwrap().delay;
        std::thread::sleep(delay);
        let mut shared = shared.lock().unwrap();
        shared.requests.push(request.clone());
        let refusal = shared.rule.as_mut().and_then(|rule| rule(&request, &body));
        drop(shared);
        let Some((status, code, message)) = refusal else {
            upstream.write_all(request.head.as_bytes()).and_then(|()| upstream.write_all(&body))?;
            continue;
        };
        let xml = match code {
            "" => String::new(),
            _ => format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>"),
        };
        let shown = if request.method == "HEAD" { "" } else { &xml };
        let answer =
            format!("HTTP/1.1 {status} No\r\nContent-Length: {}\r\n\r\n{shown}", xml.len());
        client.write_all(answer.as_bytes())?;
    }
    upstream.shutdown(Shutdown::Both)
}
