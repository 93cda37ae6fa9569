//! Turns the text of `cube.toml` into a [`Spec`].

use toml::Value;

use super::section::Section;
use super::{Budget, Checks, Materialize, Refresh, Spec, tables};
use crate::{Mistake, Result, names, refuse, units};

impl Spec {
    pub fn parse(text: &str, default_name: &str) -> Result<Self> {
        let table =
            text.trim_start_matches('\u{feff}').parse().map_err(|error| Mistake(format!("{error}")))?;
        let top =
            ["name", "store", "vertices", "edges", "rdf", "folders", "materialize", "refresh", "checks"];
        let top = Section::new(String::new(), table, &top)?;
        Ok(Self {
            name: top.text("name")?.unwrap_or_else(|| default_name.to_owned()),
            store: top.text("store")?,
            tables: tables::all(&top)?,
            materialize: materialize(&top)?,
            refresh: refresh(&top)?,
            checks: checks(&top)?,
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
        return Ok(Refresh::default());
    };
    let keep = section.text("keep")?.map_or(Ok(Refresh::default().keep), |keep| units::parse_duration(&keep));
    Ok(Refresh {
        cron: section.text("cron")?,
        timezone: section.text("timezone")?,
        keep: keep.map_err(|error| error.at(section.path("keep")))?,
    })
}

fn checks(top: &Section) -> Result<Checks> {
    let Some(section) = top.section("checks", &["max_shrink", "ready", "assert"])? else {
        return Ok(Checks::default());
    };
    let percentage = |value: &Value| {
        let number: f64 = value.as_str()?.trim().strip_suffix('%')?.trim_end().parse().ok()?;
        (0.0..=100.0).contains(&number).then_some(number)
    };
    let file_name = |value: &Value| {
        value.as_str().filter(|name| !name.is_empty() && !name.contains('/')).map(str::to_owned)
    };
    Ok(Checks {
        max_shrink: section.get("max_shrink", "a share from \"0%\" to \"100%\"", percentage)?,
        ready: section.get("ready", "the name of a file, like \"_SUCCESS\"", file_name)?,
        assertions: section.texts("assert")?,
    })
}
