//! Sets up an S3 client from an entry of the configuration. It makes no request.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::{BackoffConfig, Certificate, ClientOptions, RetryConfig};

use super::credentials::{Keys, variable};
use crate::config::{Addressing, BucketConfig};
use crate::error::{Error, Result};

const RETRIES: usize = 3;

pub fn builder(
    config: &BucketConfig,
    keys: Arc<Keys>,
    io_timeout: Duration,
) -> Result<AmazonS3Builder> {
    let backoff =
        BackoffConfig { init_backoff: io_timeout / 100, max_backoff: io_timeout / 8, base: 2.0 };
    let mut options = ClientOptions::new()
        .with_connect_timeout(io_timeout / 2)
        .with_timeout(6 * io_timeout)
        .with_allow_http(true);
    let ca_file = config.ca_file.clone().or_else(|| variable("AWS_CA_BUNDLE").map(PathBuf::from));
    if let Some(file) = ca_file {
        let authorities = authorities(&file, &config.bucket)?.into_iter();
        options = authorities.fold(options, ClientOptions::with_root_certificate);
    }
    // With keys given, the client never asks a cloud's metadata service for any.
    let builder = AmazonS3Builder::new()
        .with_client_options(options)
        .with_retry(RetryConfig { backoff, max_retries: RETRIES, retry_timeout: io_timeout / 2 })
        .with_bucket_name(&config.bucket)
        .with_region(&config.region)
        .with_credentials(keys)
        .with_virtual_hosted_style_request(config.addressing == Addressing::Virtual)
        // Blocks and frames have their own checksums, and hashing them again costs more than coding.
        .with_unsigned_payload(true);
    Ok(config.server_url().into_iter().fold(builder, AmazonS3Builder::with_endpoint))
}

fn authorities(file: &Path, bucket: &str) -> Result<Vec<Certificate>> {
    let problem = match std::fs::read(file).map(|pem| Certificate::from_pem_bundle(&pem)) {
        Ok(Ok(certificates)) if !certificates.is_empty() => return Ok(certificates),
        Ok(_) => "holds no certificate".into(),
        Err(error) => format!("cannot be read: {error}"),
    };
    Err(Error::Config(format!(
        "the CA file of bucket {bucket}, {}, {problem}; set `ca_file` to a file in PEM format",
        file.display()
    )))
}
