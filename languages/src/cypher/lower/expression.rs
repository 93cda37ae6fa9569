//! Cypher's expressions as DataFusion's. Types are checked part by part, so that an error has a place.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr, cast, lit, when};
use graphcube_error::{Error, Result};
use graphcube_planner::names;
use itertools::Itertools;

use super::projection::aggregates;
use super::{Entity, Lowering, Rows, Value};
use crate::cypher::syntax::{Expression, Form, UNNAMED, Word};

/// Some forms repeat an operand, so nesting them could double an expression many times over.
const MAX_PARTS: usize = 200_000;
const DATE_PARTS: [&str; 8] = ["year", "quarter", "month", "week", "day", "hour", "minute", "second"];

fn described(kind: &DataType) -> &'static str {
    match kind {
        DataType::Boolean => "true or false",
        _ if kind.is_numeric() => "a number",
        _ if kind.is_string() => "text",
        _ if kind.is_temporal() => "a date or time",
        _ => "a list",
    }
}

impl Lowering<'_> {
    /// A test of one row.
    pub(super) fn condition(&self, expression: &Expression, rows: &Rows) -> Result<Expr> {
        let test = self.boolean(expression, rows)?;
        if aggregates(&test) {
            return Err(
                self.mistake(expression.at, "this looks at one match at a time; aggregate in a `WITH` first")
            );
        }
        Ok(test)
    }

    pub(super) fn boolean(&self, expression: &Expression, rows: &Rows) -> Result<Expr> {
        let test = self.scalar(expression, rows)?;
        match test.get_type(rows.builder().schema())? {
            DataType::Boolean => Ok(test),
            DataType::Null => Ok(cast(test, DataType::Boolean)),
            other => {
                Err(self.mistake(expression.at, format!("this is {}, not true or false", described(&other))))
            }
        }
    }

    pub(super) fn scalar(&self, expression: &Expression, rows: &Rows) -> Result<Expr> {
        match self.value(expression, rows)? {
            Value::Scalar(value) => Ok(value),
            Value::Entity(_) => {
                Err(self.mistake(expression.at, "this is a node or an edge; use one of its properties"))
            }
            Value::Path(length) => self.whole(Value::Path(length), expression.at),
        }
    }

    /// As it is shown in a result: a node or an edge as a map of its properties.
    pub(super) fn whole(&self, value: Value, at: usize) -> Result<Expr> {
        match value {
            Value::Scalar(value) => Ok(value),
            Value::Path(_) => {
                Err(self.mistake(at, "of a path or a list of edges only `length(…)` is supported"))
            }
            Value::Entity(entity) if entity.known.is_empty() => Ok(lit(ScalarValue::Null)),
            Value::Entity(entity) => {
                let all = entity.properties.into_iter().filter(|(name, _)| entity.known.contains(name));
                let map = self
                    .function("named_struct", all.flat_map(|(name, value)| [lit(name), value]).collect())?;
                Ok(when(entity.table.is_not_null(), map).end()?)
            }
        }
    }

    pub(super) fn value(&self, expression: &Expression, rows: &Rows) -> Result<Value> {
        let Form::Variable(name) = &expression.form else {
            let value = self.compute(expression, rows)?;
            let mut parts = 0..MAX_PARTS;
            if value.exists(|_| Ok(parts.next().is_none()))? {
                return Err(Error::Limit("an expression of the query is too large; simplify it".to_owned()));
            }
            let checked = value.get_type(rows.builder().schema()).map(|_| Value::Scalar(value));
            return checked.map_err(|error| self.misfit(expression, rows, error.into()));
        };
        rows.get(name).cloned().ok_or_else(|| {
            let known = rows.scope.iter().map(|(name, _)| name).filter(|name| !name.starts_with(UNNAMED));
            let hint = names::hint(name, &known.unique().collect_vec());
            self.mistake(expression.at, format!("unknown variable `{name}`; {hint}"))
        })
    }

    /// Says which types do not go together, in place of DataFusion's list of signatures.
    fn misfit(&self, expression: &Expression, rows: &Rows, error: Error) -> Error {
        let kind = |operand| self.scalar(operand, rows).ok()?.get_type(rows.builder().schema()).ok();
        match expression.operands.iter().filter_map(kind).map(|kind| described(&kind)).join(" and ") {
            kinds if kinds.is_empty() => self.mistake(expression.at, error),
            kinds => self.mistake(expression.at, format!("this does not work on {kinds}")),
        }
    }

    fn compute(&self, expression: &Expression, rows: &Rows) -> Result<Expr> {
        let Expression { at, form, operands } = expression;
        let (at, plan) = (*at, rows.builder());
        let schema = plan.schema();
        let scalar = |position: usize| self.scalar(&operands[position], rows);
        let boolean = |position: usize| self.boolean(&operands[position], rows);
        Ok(match form {
            Form::Literal(value) => lit(value.clone()),
            Form::Untyped(text) => lit(ScalarValue::LargeUtf8(Some(text.clone()))),
            Form::Parameter(name) => self.parameter(name, at)?,
            Form::Variable(_) => self.scalar(expression, rows)?,
            Form::Property(name) => self.property(self.value(&operands[0], rows)?, name, schema)?,
            Form::HasLabel(all) => self.has_labels(self.entity_of(&operands[0], rows)?, all)?,
            Form::List => self.function("make_array", (0..operands.len()).map(scalar).try_collect()?)?,
            Form::Index => {
                // Cypher counts from zero, and from the end as SQL does.
                let index = scalar(1)?;
                let from_one = index.clone() + cast(index.gt_eq(lit(0i64)), DataType::Int64);
                self.function("array_element", vec![scalar(0)?, from_one])?
            }
            Form::Binary(operator @ (Operator::And | Operator::Or)) => {
                binary_expr(boolean(0)?, *operator, boolean(1)?)
            }
            Form::Xor => boolean(0)?.not_eq(boolean(1)?),
            Form::Not => !boolean(0)?,
            Form::Negative => -scalar(0)?,
            Form::Power => self.function("power", vec![cast(scalar(0)?, DataType::Float64), scalar(1)?])?,
            Form::IsNull => match self.value(&operands[0], rows)? {
                Value::Scalar(value) | Value::Path(value) => value.is_null(),
                Value::Entity(entity) => entity.table.is_null(),
            },
            Form::Binary(operator) => {
                match (self.value(&operands[0], rows)?, self.value(&operands[1], rows)?, operator) {
                    (Value::Scalar(a), Value::Scalar(b), _) if operator.negate().is_some() => {
                        self.compare([a, b], *operator, at, schema)?
                    }
                    (Value::Scalar(a), Value::Scalar(b), _) => self.arithmetic([a, b], *operator, schema)?,
                    (Value::Entity(a), Value::Entity(b), Operator::Eq) => self.same_entity(&a, &b, schema)?,
                    (Value::Entity(a), Value::Entity(b), Operator::NotEq) => {
                        match self.same_entity(&a, &b, schema)? {
                            Expr::BinaryExpr(ids) if ids.op == Operator::Eq => ids.left.not_eq(*ids.right),
                            same => !same,
                        }
                    }
                    _ => {
                        return Err(self.mistake(
                            at,
                            "nodes and edges can only be compared with each other, by `=` or `<>`",
                        ));
                    }
                }
            }
            Form::In if matches!(operands[1].form, Form::List) => {
                let (value, mut items) = (scalar(0)?, Vec::new());
                for item in &operands[1].operands {
                    let [_, item] = self.alike([value.clone(), self.scalar(item, rows)?], item.at, schema)?;
                    items.push(item);
                }
                if items.is_empty() { lit(false) } else { value.in_list(items, false) }
            }
            Form::In => self.function("array_has", vec![scalar(1)?, scalar(0)?])?,
            Form::Call { name, distinct } => self.call(expression, name, *distinct, rows)?,
            Form::Case { has_subject } => {
                let (first, last) = (usize::from(*has_subject), operands.len() - 1);
                let mut branches = Vec::new();
                for test in (first..last).step_by(2) {
                    let when = if *has_subject { scalar(test)? } else { boolean(test)? };
                    branches.push((when.into(), scalar(test + 1)?.into()));
                }
                let subject = has_subject.then(|| scalar(0)).transpose()?;
                Expr::Case(Case::new(subject.map(Box::new), branches, Some(scalar(last)?.into())))
            }
            Form::Count(_) => rows
                .counts
                .get(&at)
                .cloned()
                .ok_or_else(|| self.mistake(at, "a pattern cannot stand here"))?,
        })
    }

    /// Text that is given as a parameter or in the short form has no type yet, and `LargeUtf8` marks it so.
    fn parameter(&self, name: &str, at: usize) -> Result<Expr> {
        let Ok(number @ 1..) = name.parse::<usize>() else {
            return Err(self.mistake(at, "named parameters are not supported; write $1, $2 and so on"));
        };
        let value = self.parameters.get(number - 1);
        let value = value.ok_or_else(|| self.mistake(at, format!("no value was given for ${number}")))?;
        Ok(lit(value
            .try_as_str()
            .map_or_else(|| value.clone(), |text| ScalarValue::LargeUtf8(text.map(str::to_owned)))))
    }

    pub(super) fn entity_of(&self, expression: &Expression, rows: &Rows) -> Result<Entity> {
        match self.value(expression, rows)? {
            Value::Entity(entity) => Ok(*entity),
            _ => Err(self.mistake(expression.at, "this must be a node or an edge")),
        }
    }

    fn property(&self, of: Value, name: &Word, schema: &DFSchema) -> Result<Expr> {
        match of {
            Value::Entity(entity) => {
                match entity.properties.into_iter().find(|(known, _)| *known == name.text) {
                    Some((_, value)) => Ok(value),
                    None if entity.tables.is_empty() => Ok(lit(ScalarValue::Null)),
                    None => {
                        let error = names::resolve("property", &name.text, &entity.known).err();
                        Err(self.mistake(
                            name.at,
                            error.map_or("this property is ambiguous".to_owned(), |error| error.0),
                        ))
                    }
                }
            }
            Value::Scalar(value) if value.get_type(schema)?.is_temporal() => {
                let part = names::resolve("part of a date", &name.text, &DATE_PARTS);
                let part = DATE_PARTS[part.map_err(|error| self.mistake(name.at, error))?];
                Ok(cast(self.function("date_part", vec![lit(part), value])?, DataType::Int64))
            }
            _ => Err(self.mistake(name.at, "only nodes, edges, dates and times have properties")),
        }
    }

    fn has_labels(&self, entity: Entity, all: &[Vec<Word>]) -> Result<Expr> {
        let mut test = lit(true);
        for names in all {
            let tables = if entity.is_edge { self.types_named(names)? } else { self.labels_named(names)? };
            test =
                test.and(entity.table.clone().in_list(tables.iter().map(|t| lit(t.name())).collect(), false));
        }
        Ok(test)
    }

    pub(super) fn id_of(&self, entity: &Entity) -> Result<Expr> {
        entity.id.clone().ok_or_else(|| Error::internal("an edge was not expected to be told from others"))
    }

    pub(super) fn same_entity(&self, a: &Entity, b: &Entity, schema: &DFSchema) -> Result<Expr> {
        let mut ids = [self.id_of(a)?, self.id_of(b)?];
        if ids[0].get_type(schema)? != ids[1].get_type(schema)? {
            ids = ids.map(|id| cast(id, DataType::Utf8View));
        }
        let [left, right] = ids;
        Ok(match a.tables.iter().chain(&b.tables).map(|table| table.name()).all_equal() {
            true => left.eq(right),
            false => left.eq(right).and(a.table.clone().eq(b.table.clone())),
        })
    }

    /// Gives untyped text the type of the other side, and refuses what would compare text with a number.
    fn alike(&self, mut sides: [Expr; 2], at: usize, schema: &DFSchema) -> Result<[Expr; 2]> {
        let mut kinds = [sides[0].get_type(schema)?, sides[1].get_type(schema)?];
        for side in 0..2 {
            let (Expr::Literal(text @ ScalarValue::LargeUtf8(_), _), wanted) =
                (&sides[side], &kinds[1 - side])
            else {
                continue;
            };
            // `Score > 2.5` is no mistake, though scores are whole.
            let typed = match text.cast_to(wanted) {
                _ if wanted.is_null() => continue,
                Err(_) if wanted.is_numeric() => text.cast_to(&DataType::Float64),
                typed => typed,
            };
            let typed =
                typed.map_err(|_| self.mistake(at, format!("`{text}` is not {}", described(wanted))))?;
            (kinds[side], sides[side]) = (typed.data_type(), lit(typed));
        }
        let [a, b] = kinds.each_ref().map(described);
        let is_loose = |x: &DataType, y: &DataType| x.is_null() || (x.is_string() && y.is_temporal());
        if a != b && !is_loose(&kinds[0], &kinds[1]) && !is_loose(&kinds[1], &kinds[0]) {
            return Err(
                self.mistake(at, format!("this compares {a} with {b}; convert one, as with `toString`"))
            );
        }
        Ok(sides)
    }

    pub(super) fn compare(
        &self,
        sides: [Expr; 2],
        operator: Operator,
        at: usize,
        schema: &DFSchema,
    ) -> Result<Expr> {
        let [left, right] = self.alike(sides, at, schema)?;
        Ok(binary_expr(left, operator, right))
    }

    fn arithmetic(&self, [left, right]: [Expr; 2], operator: Operator, schema: &DFSchema) -> Result<Expr> {
        let kinds = [left.get_type(schema)?, right.get_type(schema)?];
        let text = |side| cast(side, DataType::Utf8View);
        Ok(match operator {
            Operator::Plus if kinds.iter().all(DataType::is_nested) => {
                self.function("array_concat", vec![left, right])?
            }
            Operator::Plus if kinds.iter().any(DataType::is_string) => {
                binary_expr(text(left), Operator::StringConcat, text(right))
            }
            _ => binary_expr(left, operator, right),
        })
    }
}
