//! The names under which the page may be asked for.
//!
//! Any web site can point a name of its own at this machine, and then read the page through a visitor's
//! browser. Only the Host header tells such a request apart.

use std::net::IpAddr;

use hyper::http::uri::Authority;

use crate::config::Config;

/// `reached` is the address that the connection came to.
pub fn is_welcome(host: &[u8], reached: IpAddr, config: &Config) -> bool {
    let is_on_loopback = config.metrics.is_some_and(|it| it.ip().to_canonical().is_loopback());
    // On a network the machine has names that nobody has told us.
    let is_open = !is_on_loopback && config.metrics_hosts.is_empty();
    is_open || is_known(host, reached, &config.metrics_hosts)
}

fn is_known(host: &[u8], reached: IpAddr, listed: &[String]) -> bool {
    let Ok(authority) = Authority::try_from(host) else { return false };
    let name = authority.host().trim_end_matches('.').to_ascii_lowercase();
    let address = name.trim_matches(['[', ']']).parse::<IpAddr>().map(|it| it.to_canonical());
    name == "localhost"
        || listed.contains(&name)
        || address.is_ok_and(|it| it.is_loopback() || it == reached.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_names_count_on_any_port() {
        let knows = |host: &str| {
            is_known(host.as_bytes(), "::ffff:192.0.2.1".parse().unwrap(), &["nas.example".into()])
        };
        for host in [
            "localhost",
            "LocalHost.:80",
            "127.0.0.1:9464",
            "[::1]:1",
            "192.0.2.1",
            "NAS.example:443",
        ] {
            assert!(knows(host), "{host}");
        }
        for host in [
            "",
            "localhost.example",
            "127.0.0.1.example",
            "x.nas.example",
            "192.0.2.2",
            "localhost@example",
            "é",
        ] {
            assert!(!knows(host), "{host}");
        }
    }
}
