//! Turns the text of `cube.toml` into a [`Spec`].

use std::time::Duration;

use toml::Value;

use super::section::Section;
use super::{Budget, Materialize, Refresh, Spec, tables};
use crate::{Mistake, Result, names, refuse, units};

const DEFAULT_KEEP: Duration = Duration::from_secs(7 * 86_400);

impl Spec {
    pub fn parse(text: &str, default_name: &str) -> Result<Self> {
        let table =
            text.trim_start_matches('\u{feff}').parse().map_err(|error| Mistake(format!("{error}")))?;
        let top = ["name", "store", "vertices", "edges", "rdf", "folders", "materialize", "refresh"];
        let top = Section::new(String::new(), table, &top)?;
        Ok(Self {
            name: top.text("name")?.unwrap_or_else(|| default_name.to_owned()),
            store: top.text("store")?,
            tables: tables::all(&top)?,
            materialize: materialize(&top)?,
            refresh: refresh(&top)?,
        })
    }
}

fn materialize(top: &Section) -> Result<Materialize> {
    let Some(section) = top.section("materialize", &["budget", "views", "workload", "links"])? else {
        return Ok(Materialize::default());
    };
    let size =
        |value: &Value| value.as_str().map(str::to_owned).or_else(|| Some(value.as_integer()?.to_string()));
    let views = section.count("views")?.map(|views| views as usize);
    let budget = match (section.get("budget", "a size like \"200MB\", or \"all\"", size)?, views) {
        (None, None) => Budget::Default,
        (Some(all), None) if names::same(&all, "all") => Budget::All,
        (Some(all), Some(_)) if names::same(&all, "all") => {
            refuse!("[materialize] has both budget = \"all\" and `views`; remove one")
        }
        (size, views) => {
            let bytes = size.map(|size| units::parse_bytes(&size)).transpose();
            Budget::Limits { bytes: bytes.map_err(|error| error.at(section.path("budget")))?, views }
        }
    };
    let links = section.get("links", "true or false", Value::as_bool)?;
    Ok(Materialize { budget, workload: section.text("workload")?, links })
}

fn refresh(top: &Section) -> Result<Refresh> {
    let Some(section) = top.section("refresh", &["cron", "timezone", "keep"])? else {
        return Ok(Refresh { cron: None, timezone: None, keep: DEFAULT_KEEP });
    };
    let keep = section.text("keep")?.map_or(Ok(DEFAULT_KEEP), |keep| units::parse_duration(&keep));
    Ok(Refresh {
        cron: section.text("cron")?,
        timezone: section.text("timezone")?,
        keep: keep.map_err(|error| error.at(section.path("keep")))?,
    })
}
