//! A table's states as operators compute them and as views store them.

use arrow::datatypes::DataType;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_kernels::cells::stored::{NARROW_DECIMAL_SUM, NARROW_SUM, WIDE_SUM};
use graphcube_planner::lattice::MAX_FULL_LATTICE;
use graphcube_planner::measure::{State, StateKind, Takes};
use graphcube_planner::spec::Budget;
use graphcube_planner::{names, refuse};
use graphcube_proto::{self as proto};
use graphcube_store::manifest::{Column, StoredState, Totals};
use itertools::Itertools;

/// The flat position of the column that a state measures.
pub(super) fn measured(base: &BaseTable, state: &State) -> Option<usize> {
    base.model.fields.iter().position(|field| Some(&field.name) == state.column.as_ref())
}

/// Refuses dimensions and measures that their columns' types do not allow, and a lattice too large to store.
pub(super) fn check(base: &BaseTable, budget: Budget) -> Result<()> {
    let (model, table) = (&base.model, base.table.spec.heading());
    for field in model.fields_of(model.lattice.finest()) {
        let (name, kind) = (&model.fields[field].name, base.schema.field(field).data_type());
        if kind.is_nested() || matches!(kind, DataType::Interval(_)) {
            refuse!(
                "{table}.dimensions: `{name}` is {kind}, which cannot be a dimension; `derive` a plain value from it"
            );
        }
    }
    for measure in &model.measures {
        let Some(column) =
            base.table.columns.iter().find(|column| Some(&column.name) == measure.column.as_ref())
        else {
            continue;
        };
        let (function, name, kind) = (measure.function.name(), &column.name, &column.data_type);
        let unsupported =
            kind.is_nested() || matches!(kind, DataType::Interval(_) | DataType::Decimal256(..));
        if (measure.function.needs_numbers() && !kind.is_numeric())
            || (unsupported && measure.function.definition().takes != Takes::Anything)
        {
            let kind = if kind.is_string() { "text".to_owned() } else { kind.to_string() };
            refuse!(
                "{table}.measures: {function}({name}) needs numbers, but `{name}` is {kind}; CAST it in `derive`"
            );
        }
    }
    if budget == Budget::All && model.lattice.all().is_none() {
        refuse!(
            "[{table}] has {} dimensions, whose lattice is too large for budget = \"all\" (at most {MAX_FULL_LATTICE} \
             cuboids); set a budget such as \"200MB\", or `views`",
            model.dimensions.len()
        );
    }
    Ok(())
}

/// The model's states for an operator. `inputs` gives the input columns of each.
pub(super) fn to_proto(
    base: &BaseTable,
    totals: &Totals,
    mut inputs: impl FnMut(&State) -> Vec<u32>,
) -> Result<Vec<proto::State>> {
    let states = base.model.states();
    let kind = |state: &State| {
        measured(base, state).map_or(&DataType::Int64, |field| base.schema.field(field).data_type())
    };
    let narrow = |state: &State| if kind(state).is_decimal() { NARROW_DECIMAL_SUM } else { NARROW_SUM };
    let convert = |(position, state): (usize, &State)| {
        let count = states.iter().position(|other| *other == state.with_kind(StateKind::Count));
        let count = count.ok_or_else(|| Error::internal(format!("`{}` has no count", state.name())))?;
        Ok(proto::State {
            kind: state.kind.name().to_owned(),
            counts_rows: *state == State::ROWS,
            r#type: kind(state).to_string(),
            inputs: inputs(state),
            nonloop: state.nonloop,
            missing: count as u32,
            wide: totals.magnitudes.get(position).is_some_and(|magnitude| *magnitude >= narrow(state)),
        })
    };
    states.iter().enumerate().map(convert).collect()
}

/// The column of each state. A count that equals the count of rows gets none of its own unless a measure asks
/// for it, and neither does the share of a type that has no self-loops.
pub(super) fn stored(base: &BaseTable, totals: &Totals) -> Result<Vec<StoredState>> {
    let model = &base.model;
    let recipes = graphcube_executor::recipes(&to_proto(base, totals, |_| Vec::new())?)?;
    let mut taken = model
        .fields_of(model.lattice.finest())
        .into_iter()
        .map(|f| model.fields[f].name.clone())
        .collect_vec();
    let mut kept: Vec<StoredState> = Vec::new();
    for (state, recipe, magnitude) in itertools::izip!(model.states(), recipes, &totals.magnitudes) {
        let twin = match state.kind {
            _ if state.nonloop && totals.loops == 0 => State { nonloop: false, ..state.clone() },
            StateKind::Count if *magnitude == 0.0 && !model.declares(&state) => State::ROWS,
            _ => state.clone(),
        };
        let stored = match kept.iter().find(|other| other.state == twin) {
            Some(other) => other.stored.clone(),
            None if *magnitude >= WIDE_SUM => continue,
            None => Column { name: names::unused(&state.name(), &taken), data_type: recipe.stored_type() },
        };
        taken.push(stored.name.clone());
        kept.push(StoredState { state, stored });
    }
    Ok(kept)
}
