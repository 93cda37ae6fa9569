//! Answers one query at a time, for a script or for the shell.

use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use graphcube_coordinator::reader::{Parameters, Planned, Reader};
use graphcube_error::{Error, Result};
use tokio_util::task::AbortOnDropHandle;

use crate::args::Format;
use crate::export::Export;
use crate::output::{Cell, Sheet, print_json, print_line, print_rows};

/// Answers queries on standard output.
pub struct Printer {
    pub reader: Arc<Reader>,
    pub format: Format,
    /// Takes the rows in its place.
    pub export: Option<Export>,
    pub parameters: Parameters,
    pub explain: bool,
    pub use_views: bool,
    pub limit: Option<Duration>,
}

/// The plan of a later query of a script, which another thread is making.
pub struct Ahead(AbortOnDropHandle<Option<Planned>>);

impl Printer {
    /// With views, planning takes longer than running. `None` if it would be of no use.
    pub fn plan_ahead(&self, text: &str) -> Option<Ahead> {
        let (reader, text, values) = (self.reader.clone(), text.to_owned(), self.parameters.clone());
        let plan = async move { reader.plan_ahead(&text, &values).await };
        (self.use_views && !self.explain).then(|| Ahead(AbortOnDropHandle::new(tokio::spawn(plan))))
    }

    pub async fn answer(&self, text: &str, ahead: Option<Ahead>) -> Result<()> {
        if !self.explain {
            let printed = async {
                let planned = OptionFuture::from(ahead.map(|ahead| ahead.0)).await.transpose()?.flatten();
                let begun = OptionFuture::from(planned.map(|planned| self.reader.run_planned(planned))).await;
                let answer = match begun.transpose()?.flatten() {
                    Some(answer) => answer,
                    None => self.reader.query_with(text, &self.parameters, self.use_views).await?,
                };
                match &self.export {
                    Some(export) => export.rows(answer).await,
                    None => print_rows(answer, self.format).await,
                }
            };
            let limit = self.limit.unwrap_or(Duration::MAX);
            return tokio::time::timeout(limit, printed).await.unwrap_or(Err(Error::TimedOut(limit)));
        }
        let how = self.reader.explain_with(text, &self.parameters, self.use_views).await?;
        match self.format {
            Format::Json => print_json(&how),
            Format::Table => print_line(how),
            Format::Csv => {
                let [route, views, reason] =
                    [how.route.name(), &how.views.join(" "), &how.reason].map(Cell::text);
                let row = [route, views, Cell::number(how.rows_read), reason];
                Sheet::new(["route", "views", "rows_read", "reason"]).with_rows([row]).print(self.format)
            }
        }
    }
}
