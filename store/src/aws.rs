//! Finds AWS credentials and settings where the AWS command line finds them.
//!
//! Keys or a web identity in the environment come first. Then comes the profile that `AWS_PROFILE` names, or `default`,
//! in `~/.aws`, which may hold keys, a role to assume, a command to run, or a sign-in by SSO. Last come the container's
//! and the machine's own. The profile also gives the region and the endpoint, where the environment does not.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileSet};
use aws_config::provider_config::ProviderConfig;
use aws_config::{BehaviorVersion, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_types::body::SdkBody;
use aws_types::os_shim_internal::{Env, Fs};
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use object_store::client::{HttpClient, HttpConnector as _, HttpRequestBody, ReqwestConnector};
use object_store::{ClientOptions, CredentialProvider};

use crate::connect::is_true;

/// A profile with none of these has only settings.
const SOURCES: [&str; 6] =
    ["aws_access_key_id", "role_arn", "credential_process", "sso_session", "sso_start_url", "login_session"];
/// Credentials are renewed this long before they expire, which is longer than a request is retried.
const MARGIN: Duration = Duration::from_secs(5 * 60);

fn with_causes(error: &dyn std::error::Error) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

fn profiles() -> Result<ProfileSet> {
    let (files, environment, places) = (Fs::real(), Env::real(), Default::default());
    // It reads two local files, and waits for nothing.
    let profiles =
        futures::executor::block_on(aws_config::profile::load(&files, &environment, &places, None));
    profiles
        .map_err(|error| Error::Mistake(format!("the AWS profiles cannot be read: {}", with_causes(&error))))
}

pub(crate) fn builder() -> Result<AmazonS3Builder> {
    let given = AmazonS3Builder::from_env();
    let has = |key| given.get_config_value(&key).is_some();
    let has_credentials = has(Key::AccessKeyId)
        || has(Key::SecretAccessKey)
        || has(Key::WebIdentityTokenFile)
        || is_true(given.get_config_value(&Key::SkipSignature));
    let has_endpoint = has(Key::Endpoint) || has(Key::S3Endpoint);
    if has_credentials && has_endpoint && has(Key::Region) {
        return Ok(given);
    }
    let (profiles, mut builder) = (profiles()?, given.clone());
    let region = given.get_config_value(&Key::Region).or(profiles.get("region").map(str::to_owned));
    if let Some(region) = &region {
        builder = builder.with_region(region);
    }
    if let Some(endpoint) = profiles.get("endpoint_url").filter(|_| !has_endpoint) {
        builder = builder.with_endpoint(endpoint);
    }
    let name = profiles.selected_profile();
    if has_credentials {
        return Ok(builder);
    } else if SOURCES.iter().any(|key| profiles.get(key).is_some()) {
        return Ok(builder.with_credentials(Arc::new(FromProfile::new(name, region)?)));
    } else if name != "default" && profiles.get_profile(name).is_none() {
        refuse!("there is no AWS profile `{name}`; correct AWS_PROFILE, or run `aws configure`");
    }
    let is_set = |name: &str| std::env::var_os(name).is_some();
    let in_container = is_set("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")
        || (is_set("AWS_CONTAINER_CREDENTIALS_FULL_URI") && is_set("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"));
    if !in_container && is_true(std::env::var("AWS_EC2_METADATA_DISABLED").ok()) {
        refuse!(
            "there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or for a \
             public bucket AWS_SKIP_SIGNATURE=true"
        );
    }
    Ok(builder)
}

#[derive(Debug)]
struct FromProfile {
    name: String,
    provider: ProfileFileCredentialsProvider,
    latest: tokio::sync::Mutex<Option<Credentials>>,
}

impl FromProfile {
    fn new(name: &str, region: Option<String>) -> Result<Self> {
        let client = ReqwestConnector::default().connect(&ClientOptions::new().with_allow_http(true));
        let transport = SharedHttpConnector::new(Transport(client.map_err(Error::internal)?));
        let config = ProviderConfig::without_region()
            .with_region(Some(Region::new(region.unwrap_or_else(|| "us-east-1".to_owned()))))
            .with_behavior_version(Some(BehaviorVersion::latest()))
            .with_http_client(http_client_fn(move |_, _| transport.clone()));
        let provider = ProfileFileCredentialsProvider::builder().configure(&config).build();
        Ok(Self { name: name.to_owned(), provider, latest: Default::default() })
    }
}

#[async_trait]
impl CredentialProvider for FromProfile {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut latest = self.latest.lock().await;
        let lasts = |held: &Credentials, time| held.expiry().is_none_or(|end| end > SystemTime::now() + time);
        let held = match latest.clone() {
            Some(held) if lasts(&held, MARGIN) => held,
            old => match (self.provider.provide_credentials().await, old) {
                (Ok(new), _) => latest.insert(new).clone(),
                (Err(_), Some(old)) if lasts(&old, Duration::ZERO) => old,
                (Err(error), _) => {
                    let (name, causes) = (&self.name, with_causes(&error));
                    let message = format!(
                        "the AWS profile `{name}` gives no credentials ({causes}); if it uses SSO, run `aws sso login`"
                    );
                    return Err(object_store::Error::Generic { store: "S3", source: message.into() });
                }
            },
        };
        Ok(Arc::new(AwsCredential {
            key_id: held.access_key_id().to_owned(),
            secret_key: held.secret_access_key().to_owned(),
            token: held.session_token().map(str::to_owned),
        }))
    }
}

/// Carries the AWS library's few requests, to SSO and STS, so that it needs no HTTP and TLS libraries of its own.
#[derive(Debug, Clone)]
struct Transport(HttpClient);

impl Transport {
    async fn send(self, request: HttpRequest) -> Result<HttpResponse, BoxError> {
        let body = request.body().bytes().ok_or("a request for credentials has a streaming body")?.to_vec();
        let request = request.try_into_http1x()?.map(|_| HttpRequestBody::from(body));
        let (head, body) = self.0.execute(request).await?.into_parts();
        let mut response =
            HttpResponse::new(head.status.as_u16().try_into()?, SdkBody::from(body.bytes().await?));
        for (name, value) in &head.headers {
            response.headers_mut().try_append(name.as_str().to_owned(), value.to_str()?.to_owned())?;
        }
        Ok(response)
    }
}

impl HttpConnector for Transport {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let sent = self.clone().send(request);
        HttpConnectorFuture::new(async { sent.await.map_err(ConnectorError::io) })
    }
}
