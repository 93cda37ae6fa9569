//! Parameters from the wire.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{ParamValues, ScalarValue};
use datafusion_postgres::arrow_pg::datatypes::df;
use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::api::portal::Portal;
use datafusion_postgres::pgwire::api::results::FieldFormat;
use datafusion_postgres::pgwire::api::stmt::StoredStatement;
use datafusion_postgres::pgwire::error::PgWireResult;
use datafusion_postgres::pgwire::messages::extendedquery::Bind;
use graphcube_languages::sql::postgres::time_text;

use super::states::{failed, failure};

/// The type in which a parameter of a declared type is bound. Text stays text until the query says otherwise.
pub(super) fn arrow_type(declared: &Type) -> DataType {
    match *declared {
        Type::BOOL => DataType::Boolean,
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => DataType::Int64,
        Type::FLOAT4 | Type::FLOAT8 => DataType::Float64,
        Type::NUMERIC => DataType::Decimal128(38, 0),
        Type::DATE => DataType::Date32,
        Type::TIME => DataType::Time64(TimeUnit::Microsecond),
        Type::TIMESTAMP => DataType::Timestamp(TimeUnit::Microsecond, None),
        Type::TIMESTAMPTZ => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        _ => DataType::Utf8,
    }
}

/// A list of formats has one for all, or one for each.
pub(super) fn formats(codes: &[i16], count: usize) -> PgWireResult<Vec<FieldFormat>> {
    match codes {
        [] => Ok(vec![FieldFormat::Text; count]),
        [all] => Ok(vec![FieldFormat::from(*all); count]),
        each if each.len() == count => Ok(each.iter().copied().map(FieldFormat::from).collect()),
        _ => Err(failure("08P01", format!("{} formats were given for {count} values", codes.len()))),
    }
}

pub(super) fn parameters(bind: &Bind, types: &[Option<Type>], zone: &str) -> PgWireResult<Vec<ScalarValue>> {
    let formats = formats(&bind.parameter_format_codes, bind.parameters.len())?;
    let value = |(position, format): (usize, FieldFormat)| {
        let Some(bytes) = &bind.parameters[position] else { return Ok(ScalarValue::Null) };
        let declared = types.get(position).cloned().flatten().unwrap_or(Type::TEXT);
        let (kind, is_text) = (
            arrow_type(&declared),
            [Type::TEXT, Type::VARCHAR, Type::UNKNOWN, Type::NAME, Type::BPCHAR].contains(&declared),
        );
        if is_text || (format == FieldFormat::Text && kind != DataType::Utf8) {
            let text =
                std::str::from_utf8(bytes).map_err(|_| failure("22021", "a parameter is not UTF-8"))?;
            let scale = text.split_once('.').map_or(0, |(_, decimals)| decimals.len().min(38) as i8);
            let kind = if kind.is_decimal() { DataType::Decimal128(38, scale) } else { kind };
            let time = kind.is_temporal().then(|| time_text(text, &kind, zone)).flatten();
            return ScalarValue::try_from_string(time.unwrap_or_else(|| text.to_owned()), &kind)
                .map_err(failed);
        }
        let statement = Arc::new(StoredStatement::new(String::new(), (), vec![Some(declared)]));
        let one = Bind::new(None, None, vec![format.value()], vec![Some(bytes.clone())], Vec::new());
        match df::deserialize_parameters_with_server_types(&Portal::try_new(&one, statement)?, &[], &[])? {
            ParamValues::List(mut values) if values.len() == 1 => match values.remove(0).value {
                // The library forgets that an instant is one.
                instant if matches!(kind, DataType::Timestamp(_, Some(_))) => {
                    instant.cast_to(&kind).map_err(failed)
                }
                other => Ok(other),
            },
            _ => Err(failure(
                "22000",
                format!("parameter ${} has no value that graphcube can use", position + 1),
            )),
        }
    };
    formats.into_iter().enumerate().map(value).collect()
}
