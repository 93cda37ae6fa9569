//! Parameters from the wire, and rows onto it.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{ParamValues, ScalarValue};
use datafusion_postgres::arrow_pg::datatypes::{df, encode_recordbatch, field_into_pg_type};
use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::api::portal::Portal;
use datafusion_postgres::pgwire::api::results::{FieldFormat, FieldInfo};
use datafusion_postgres::pgwire::api::stmt::StoredStatement;
use datafusion_postgres::pgwire::error::PgWireResult;
use datafusion_postgres::pgwire::messages::data::DataRow;
use datafusion_postgres::pgwire::messages::extendedquery::Bind;
use graphcube_error::Result;
use itertools::Itertools;

use super::{failed, failure};

/// Text for a type that PostgreSQL lacks.
pub(super) fn wire_type(field: &Field) -> Type {
    let known = field_into_pg_type(&Arc::new(field.clone())).ok();
    known
        .filter(|kind| *kind != Type::UNKNOWN && !matches!(field.data_type(), DataType::Struct(_)))
        .unwrap_or(Type::TEXT)
}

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

pub(super) fn parameters(bind: &Bind, types: &[Option<Type>]) -> PgWireResult<Vec<ScalarValue>> {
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
            return ScalarValue::try_from_string(text.to_owned(), &kind).map_err(failed);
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

/// The columns of a result as the client was told of them.
#[derive(Clone)]
pub(super) struct Columns {
    pub fields: Arc<Vec<FieldInfo>>,
    /// What the encoder is given.
    schema: SchemaRef,
}

impl Columns {
    pub fn new(schema: &Schema, codes: &[i16]) -> PgWireResult<Self> {
        let columns =
            schema.fields().iter().zip(formats(codes, schema.fields().len())?).map(|(field, format)| {
                let kind = wire_type(field);
                // The encoder's decimals have only 28 digits.
                let as_text =
                    kind == Type::TEXT || (format == FieldFormat::Text && field.data_type().is_decimal());
                let given = if as_text { DataType::Utf8 } else { field.data_type().clone() };
                (
                    FieldInfo::new(field.name().clone(), None, None, kind, format),
                    field.as_ref().clone().with_data_type(given).with_nullable(true),
                )
            });
        let (fields, given): (Vec<_>, Vec<_>) = columns.unzip();
        Ok(Self { fields: Arc::new(fields), schema: Arc::new(Schema::new(given)) })
    }

    pub fn encode(&self, batch: &RecordBatch) -> PgWireResult<Vec<DataRow>> {
        let columns = batch
            .columns()
            .iter()
            .zip(self.schema.fields())
            .map(|(values, field)| conform(values, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(
            self.schema.clone(),
            columns.try_collect().map_err(failed)?,
            &options,
        );
        encode_recordbatch(self.fields.clone(), batch.map_err(failed)?).collect()
    }
}

fn conform(values: &ArrayRef, kind: &DataType) -> Result<ArrayRef> {
    if *kind == DataType::Utf8 && values.data_type().is_nested() {
        let shown = ArrayFormatter::try_new(values, &FormatOptions::new())?;
        let texts = (0..values.len())
            .map(|row| values.is_valid(row).then(|| shown.value(row).try_to_string()).transpose());
        return Ok(Arc::new(texts.collect::<Result<StringArray, _>>()?));
    }
    Ok(cast_with_options(values, kind, &CastOptions { safe: false, ..CastOptions::default() })?)
}
