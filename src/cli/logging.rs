//! Where log events go.

use tracing::Level;

/// For commands that open a pool themselves. Their report says the rest.
pub fn to_terminal() {
    let format = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    format.with_max_level(Level::ERROR).without_time().init();
}

pub fn for_daemon() {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
}
