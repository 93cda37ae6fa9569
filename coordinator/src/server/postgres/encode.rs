//! Rows onto the wire: each value as its length and then its text, or its bytes in PostgreSQL's binary form.

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::*;
use bytes::{BufMut, BytesMut};
use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::api::results::FieldFormat;
use datafusion_postgres::pgwire::error::PgWireResult;
use datafusion_postgres::pgwire::messages::PgWireBackendMessage as Out;
use datafusion_postgres::pgwire::messages::data::{FieldDescription, NoData, RowDescription};
use graphcube_error::{Error, Result};
use graphcube_languages::sql::postgres::{plain, write_text};
use itertools::{Itertools, izip};

use super::portal::Rows;
use super::states::failed;
use super::values::formats;
use crate::server::pg_catalog::types::{size, wire_type};

/// PostgreSQL counts from the first day of 2000.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

pub(super) fn description(schema: Option<&SchemaRef>, codes: &[i16]) -> PgWireResult<Out> {
    let Some(schema) = schema else { return Ok(Out::NoData(NoData::new())) };
    let fields = schema.fields().iter().zip(formats(codes, schema.fields().len())?).map(|(field, format)| {
        let kind = wire_type(field.data_type());
        FieldDescription::new(field.name().clone(), 0, 0, kind.oid(), size(&kind), -1, format.value())
    });
    Ok(Out::RowDescription(RowDescription::new(fields.collect())))
}

/// The values of one batch.
pub(super) struct Cells {
    /// Each with whether it goes as text.
    columns: Vec<(ArrayRef, bool)>,
    zone: Tz,
    text: String,
}

impl Cells {
    pub fn new(rows: &Rows, batch: &RecordBatch, codes: &[i16]) -> PgWireResult<Self> {
        let columns = izip!(batch.columns(), rows.schema.fields(), formats(codes, batch.num_columns())?);
        let columns = columns.map(|(values, told, format)| {
            let is_text = format == FieldFormat::Text || wire_type(told.data_type()) == Type::TEXT;
            plain(values).map(|values| (values, is_text))
        });
        Ok(Self { columns: columns.try_collect().map_err(failed)?, zone: rows.zone, text: String::new() })
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    pub fn text(&mut self, column: usize, row: usize) -> Result<Option<&str>> {
        let (values, _) = &self.columns[column];
        if values.is_null(row) {
            return Ok(None);
        }
        self.text.clear();
        write_text(&mut self.text, values, row, &self.zone)?;
        Ok(Some(&self.text))
    }

    pub fn write_row(&mut self, data: &mut BytesMut, row: usize) -> Result<()> {
        for column in 0..self.width() {
            if let (values, false) = &self.columns[column] {
                write_binary(data, values, row)?;
            } else if let Some(text) = self.text(column, row)? {
                data.put_i32(text.len() as i32);
                data.put_slice(text.as_bytes());
            } else {
                data.put_i32(-1);
            }
        }
        Ok(())
    }
}

fn write_binary(data: &mut BytesMut, values: &dyn Array, row: usize) -> Result<()> {
    let start = data.len();
    data.put_i32(-1);
    if values.is_null(row) {
        return Ok(());
    }
    match values.data_type() {
        DataType::Boolean => data.put_u8(values.as_boolean().value(row).into()),
        DataType::Int16 => data.put_i16(values.as_primitive::<Int16Type>().value(row)),
        DataType::Int32 => data.put_i32(values.as_primitive::<Int32Type>().value(row)),
        DataType::Int64 => data.put_i64(values.as_primitive::<Int64Type>().value(row)),
        DataType::Float32 => data.put_f32(values.as_primitive::<Float32Type>().value(row)),
        DataType::Float64 => data.put_f64(values.as_primitive::<Float64Type>().value(row)),
        DataType::Decimal128(..) => {
            write_numeric(data, &values.as_primitive::<Decimal128Type>().value_as_string(row))
        }
        DataType::Decimal256(..) => {
            write_numeric(data, &values.as_primitive::<Decimal256Type>().value_as_string(row))
        }
        DataType::Utf8 => data.put_slice(values.as_string::<i32>().value(row).as_bytes()),
        DataType::Binary => data.put_slice(values.as_binary::<i32>().value(row)),
        DataType::Date32 => {
            data.put_i32(values.as_primitive::<Date32Type>().value(row).saturating_sub(EPOCH_DAYS))
        }
        DataType::Time64(_) => data.put_i64(values.as_primitive::<Time64MicrosecondType>().value(row)),
        DataType::Timestamp(..) => {
            data.put_i64(
                values.as_primitive::<TimestampMicrosecondType>().value(row).saturating_sub(EPOCH_MICROS),
            );
        }
        DataType::Interval(_) => {
            let span = values.as_primitive::<IntervalMonthDayNanoType>().value(row);
            data.put_i64(span.nanoseconds / 1000);
            data.put_i32(span.days);
            data.put_i32(span.months);
        }
        DataType::List(item) => {
            let items = values.as_list::<i32>().value(row);
            data.put_i32(i32::from(!items.is_empty()));
            data.put_i32(i32::from(items.null_count() > 0));
            data.put_u32(wire_type(item.data_type()).oid());
            // The length of its one dimension, and the first index.
            [items.len() as i32, 1]
                .into_iter()
                .filter(|_| !items.is_empty())
                .for_each(|part| data.put_i32(part));
            (0..items.len()).try_for_each(|position| write_binary(data, &items, position))?;
        }
        other => return Err(Error::internal(format!("{other} has no binary form"))),
    }
    let length = (data.len() - start - 4) as i32;
    data[start..start + 4].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

/// In base 10,000: `-12345.60` is the digits 1, 2345 and 6000, of which the first has the weight 1.
fn write_numeric(data: &mut BytesMut, text: &str) {
    let digits = text.trim_start_matches('-');
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let (before, after) = (whole.len().next_multiple_of(4), fraction.len().next_multiple_of(4));
    let padded = format!("{whole:0>before$}{fraction:0<after$}");
    let group = |digits: &[u8]| digits.iter().fold(0, |value, digit| 10 * value + i16::from(digit - b'0'));
    let groups = padded.as_bytes().chunks(4).map(group).collect_vec();
    let first = groups.iter().position(|group| *group != 0).unwrap_or(groups.len());
    let end = groups.iter().rposition(|group| *group != 0).map_or(first, |last| last + 1);
    let weight = if first == end { 0 } else { (before / 4) as i16 - 1 - first as i16 };
    let sign = if text.starts_with('-') { 0x4000 } else { 0 };
    let header = [(end - first) as i16, weight, sign, fraction.len() as i16];
    header.iter().chain(&groups[first..end]).for_each(|part| data.put_i16(*part));
}
