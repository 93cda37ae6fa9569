//! Makes the client for a URL's scheme and host, with the settings and credentials of this process's environment.

use std::sync::Arc;
use std::time::Duration;

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use object_store::aws::AmazonS3ConfigKey;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::http::HttpBuilder;
use object_store::local::LocalFileSystem;
use object_store::memory::InMemory;
use object_store::{ClientConfigKey, ClientOptions, ObjectStore};
use url::Url;

use crate::aws;
use crate::outage::{Persistence, Warnings};

/// Starts every message about this process's own settings, by which a cluster tells those from a fault of the data.
pub const CANNOT_CONNECT: &str = "cannot connect to";

pub(crate) fn origin(url: &Url) -> &str {
    &url[..url::Position::BeforePath]
}

pub(crate) fn is_true(setting: Option<String>) -> bool {
    setting.is_some_and(|value| ["1", "true", "on", "yes", "y"].contains(&value.to_lowercase().as_str()))
}

/// The client would refuse each request with no more than "builder error".
fn check_encrypted(endpoint: Option<String>, allowed: Option<String>, variable: &str) -> Result<()> {
    if endpoint.is_some_and(|endpoint| endpoint.to_lowercase().starts_with("http://")) && !is_true(allowed) {
        refuse!("its endpoint is http://, which is not encrypted; use https://, or set {variable}=true");
    }
    Ok(())
}

pub(crate) fn connect(url: &Url, warnings: &Warnings) -> Result<Arc<dyn ObjectStore>> {
    match url.scheme() {
        "file" => Ok(Arc::new(LocalFileSystem::new())),
        "memory" => Ok(Arc::new(InMemory::new())),
        _ => {
            over_network(url, warnings).map_err(|error| error.at(format!("{CANNOT_CONNECT} {}", origin(url))))
        }
    }
}

fn over_network(url: &Url, warnings: &Warnings) -> Result<Arc<dyn ObjectStore>> {
    let persistence = Persistence::new(origin(url), warnings)?;
    let (retry, unusable) =
        (persistence.retries(), |error: object_store::Error| Error::Mistake(error.to_string()));
    Ok(match url.scheme() {
        "s3" | "s3a" => {
            let builder = aws::builder()?.with_url(origin(url));
            let setting = |key| builder.get_config_value(&key);
            check_encrypted(
                setting(AmazonS3ConfigKey::S3Endpoint).or(setting(AmazonS3ConfigKey::Endpoint)),
                setting(AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp)),
                "AWS_ALLOW_HTTP",
            )?;
            Arc::new(builder.with_retry(retry).with_http_connector(persistence).build().map_err(unusable)?)
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::from_env().with_url(origin(url));
            Arc::new(builder.with_retry(retry).with_http_connector(persistence).build().map_err(unusable)?)
        }
        "az" | "abfs" | "abfss" | "azure" => {
            let builder = MicrosoftAzureBuilder::from_env().with_url(origin(url));
            let setting = |key| builder.get_config_value(&key);
            check_encrypted(
                setting(AzureConfigKey::Endpoint).filter(|_| !is_true(setting(AzureConfigKey::UseEmulator))),
                setting(AzureConfigKey::Client(ClientConfigKey::AllowHttp)),
                "AZURE_ALLOW_HTTP",
            )?;
            Arc::new(builder.with_retry(retry).with_http_connector(persistence).build().map_err(unusable)?)
        }
        "http" | "https" => {
            let options = ClientOptions::new().with_allow_http(true).with_timeout(Duration::from_secs(3600));
            let builder = HttpBuilder::new().with_url(origin(url)).with_client_options(options);
            Arc::new(builder.with_retry(retry).with_http_connector(persistence).build().map_err(unusable)?)
        }
        scheme => {
            refuse!("cannot open {scheme}:// URLs; use a path, or an s3://, gs://, az:// or https:// URL")
        }
    })
}
