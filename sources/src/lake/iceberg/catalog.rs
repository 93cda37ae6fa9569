//! Asks an Iceberg REST catalog for a table's current metadata.
//!
//! `{ iceberg = "bank.transfers", catalog = "https://…" }` is the table `transfers` in the namespace `bank`. The
//! catalog's secret comes from the environment. The table's files are then read with this process's own credentials,
//! since executors and later queries must be able to read them too.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use graphcube_error::{Error, Result};
use graphcube_planner::spec;
use iceberg::io::MemoryStorageFactory;
use iceberg::{Catalog, CatalogBuilder, ErrorKind, TableIdent};
use iceberg_catalog_rest::RestCatalogBuilder;

use super::metadata::Table;

const PATIENCE: Duration = Duration::from_secs(45);

/// Each variable, and the catalog's property that it sets.
const VARIABLES: [(&str, &str); 4] = [
    ("GRAPHCUBE_ICEBERG_TOKEN", "token"),
    ("GRAPHCUBE_ICEBERG_CREDENTIAL", "credential"),
    ("GRAPHCUBE_ICEBERG_SCOPE", "scope"),
    ("GRAPHCUBE_ICEBERG_OAUTH_URL", "oauth2-server-uri"),
];

pub(super) async fn load(catalog: &spec::Catalog, name: &str) -> Result<Table> {
    let mut properties = HashMap::from([("uri".to_owned(), catalog.url.trim_end_matches('/').to_owned())]);
    properties.extend(catalog.warehouse.clone().map(|warehouse| ("warehouse".to_owned(), warehouse)));
    properties.extend(catalog.prefix.clone().map(|prefix| ("prefix".to_owned(), prefix)));
    for (variable, property) in VARIABLES {
        let value = std::env::var(variable).ok().filter(|value| !value.is_empty());
        properties.extend(value.map(|value| (property.to_owned(), value)));
    }
    let load = async {
        // The client insists on a storage, of which nothing is read.
        let builder = RestCatalogBuilder::default().with_storage_factory(Arc::new(MemoryStorageFactory));
        builder
            .load("graphcube", properties)
            .await?
            .load_table(&TableIdent::from_strs(name.split('.'))?)
            .await
    };
    match tokio::time::timeout(PATIENCE, load).await {
        Ok(Ok(table)) => Ok(Table { metadata: table.metadata_ref(), home: None }),
        Ok(Err(error)) => Err(explained(&catalog.url, name, &error)),
        Err(_) => Err(Error::Unavailable(format!("the catalog {} does not answer", catalog.url))),
    }
}

/// The client's own text holds whole replies, which may hold secrets. So only the status is passed on.
fn explained(url: &str, name: &str, error: &iceberg::Error) -> Error {
    let text = error.to_string();
    let status = ["status: ", "code: "]
        .into_iter()
        .find_map(|key| text.split_once(key)?.1.get(..3)?.parse::<u16>().ok());
    let cause = std::iter::successors(std::error::Error::source(error), |cause| cause.source()).last();
    match (error.kind(), status) {
        (ErrorKind::TableNotFound | ErrorKind::NamespaceNotFound, _) => {
            Error::Mistake(format!("the catalog {url} has no table `{name}`; write it as namespace.table"))
        }
        (_, Some(status @ (401 | 403 | 419))) => Error::Mistake(format!(
            "the catalog {url} refuses access to `{name}` (HTTP {status}); set {} or {}",
            VARIABLES[0].0, VARIABLES[1].0
        )),
        (_, Some(status @ (400..=407 | 409..=428))) => Error::Mistake(format!(
            "the catalog {url} answers with HTTP {status}; check `catalog`, which ends before /v1, `warehouse` and the secret"
        )),
        (_, Some(status)) => Error::Unavailable(format!("the catalog {url} answers with HTTP {status}")),
        (_, None) if cause.is_some_and(|cause| cause.is::<serde_json::Error>()) => Error::Mistake(format!(
            "what the catalog {url} says of `{name}` cannot be read; name the table's metadata file to learn why"
        )),
        (_, None) => Error::Unavailable(format!(
            "cannot load `{name}` from the catalog {url}: {}",
            cause.map_or_else(|| error.message().to_owned(), ToString::to_string)
        )),
    }
}
