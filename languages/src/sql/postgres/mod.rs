//! SQL as a client of the PostgreSQL port means it.
//!
//! Such a client has a time zone, and expects PostgreSQL's meaning where ours differs. In Tokyo,
//! `CAST(placed AS date)` becomes `CAST(placed AT TIME ZONE 'Asia/Tokyo' AS date)`, and anywhere `2 ^ 3` becomes
//! `power(2, 3)`. What comes out is our usual SQL, so the router needs to know of none of this.
//!
//! | Step | Module | Knows |
//! |---|---|---|
//! | Parsed | `names`, `syntax` | The text |
//! | Being planned | `operands` | The types of an operator's operands |
//! | Types coerced | `casts` | Every conversion, written or implied |
//!
//! The zone travels with the plan and not with the session. The session also plans a table's `derive`, which must
//! give every client the values that the views hold.

mod casts;
mod input;
mod names;
mod operands;
mod output;
mod session_node;
mod syntax;

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::Statement;
use datafusion::sql::sqlparser::tokenizer::Token;
use graphcube_error::Result;

pub(super) use self::casts::table_arguments;
pub use self::input::time_text;
pub use self::names::column_names;
pub(super) use self::operands::Operands;
pub use self::output::{plain, plain_type, write_text};
pub(super) use self::session_node::ApplySession;
use super::faults::syntax::precedence::Grammar;
use super::naming::allow_repeats;
use super::parse::{Folding, tokenize};
use super::planning::plan_statement;
use crate::Functions;

/// Marks, in its config, the session in which such a client's statement is being planned.
pub(super) struct Client {
    pub zone: String,
}

pub(crate) fn functions() -> Functions {
    let scalars = [&casts::SHIFT, &input::TIME_TEXT, &output::AS_TEXT];
    Functions { scalars: scalars.map(|function| Arc::clone(function)).into(), aggregates: Vec::new() }
}

/// Like [`Folding::bound`], with PostgreSQL's operators and names for columns.
pub fn parse(
    folding: &Folding,
    text: &str,
    values: Option<&[ScalarValue]>,
) -> Result<(Statement, Statement)> {
    let tokens = tokenize(text)?;
    let mut written = tokens.clone();
    for token in &mut written {
        if let Token::Word(word) = &mut token.token
            && word.quote_style.is_none()
        {
            word.value = word.value.to_lowercase();
        }
    }
    let values = values.map(|values| crate::Parameters::positional(values.iter().cloned()));
    let (mut statement, written) = folding.read(&Grammar::POSTGRES, tokens, written, values.as_ref())?;
    names::name_items(&mut statement);
    Ok((statement, written))
}

/// Plans what [`parse`] gave. `zone` is a name such as `Asia/Tokyo`, or an offset to the east such as `+09:00`.
pub async fn plan(state: &SessionState, mut statement: Statement, zone: &str) -> Result<LogicalPlan> {
    let mut state = state.clone();
    state.config_mut().set_extension(Arc::new(Client { zone: zone.to_owned() }));
    // Without this, `TIMESTAMPTZ` has no zone.
    state.config_mut().options_mut().execution.time_zone = Some("UTC".to_owned());
    syntax::respell(&state, &mut statement)?;
    allow_repeats(&mut statement);
    let plan = operands::type_constants(plan_statement(&state, statement).await?, zone)?;
    Ok(session_node::in_session(plan, zone))
}
