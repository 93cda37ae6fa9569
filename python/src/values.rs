//! Single values between Python and Arrow, for those who have no pyarrow.
//!
//! Dates, times and decimals cross as text, which both sides read exactly.

use graphcube::Parameter;
use graphcube::arrow::array::{Array, ArrayRef, AsArray};
use graphcube::arrow::compute::{CastOptions, cast_with_options};
use graphcube::arrow::datatypes::{
    DataType, Float64Type, Int64Type, IntervalMonthDayNanoType, IntervalUnit, TimeUnit, UInt64Type,
};
use graphcube::arrow::util::display::{ArrayFormatter, FormatOptions};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString};

use crate::{Mistake, raised};

pub type Objects<'py> = Vec<Bound<'py, PyAny>>;

/// Of a value as `_parameters.py` leaves it: a built-in one, or a pair of its text and its Arrow type.
pub fn parameter(value: &Bound<'_, PyAny>) -> PyResult<Parameter> {
    Ok(if value.is_none() {
        Parameter::NULL
    } else if value.is_instance_of::<PyBool>() {
        value.extract::<bool>()?.into()
    } else if value.is_instance_of::<PyInt>() {
        value.extract::<i64>()?.into()
    } else if value.is_instance_of::<PyFloat>() {
        value.extract::<f64>()?.into()
    } else if value.is_instance_of::<PyString>() {
        value.extract::<String>()?.into()
    } else if let Ok(bytes) = value.cast::<PyBytes>() {
        bytes.as_bytes().into()
    } else if let Ok(items) = value.cast::<PyList>() {
        Parameter::list(items.iter().map(|item| parameter(&item)).collect::<PyResult<Vec<_>>>()?)
            .map_err(raised)?
    } else if let Ok(entries) = value.cast::<PyDict>() {
        let entries = entries.iter().map(|(key, value)| Ok((key.extract::<String>()?, parameter(&value)?)));
        Parameter::map(entries.collect::<PyResult<Vec<_>>>()?).map_err(raised)?
    } else {
        let (text, kind): (String, String) = value.extract()?;
        Parameter::parse(&text, &kind.parse().map_err(crate::internal)?).map_err(raised)?
    })
}

fn unfit(what: impl std::fmt::Display) -> PyErr {
    Mistake::new_err(format!(
        "Python has no value for a cell ({what}); CAST its column to text, or use to_arrow()"
    ))
}

/// `make` of each row that is not NULL.
fn each<'py, T: IntoPyObject<'py>>(
    py: Python<'py>,
    values: &ArrayRef,
    make: impl Fn(usize) -> PyResult<T>,
) -> PyResult<Objects<'py>> {
    let nulls = values.logical_nulls();
    let is_valid = |row: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
    (0..values.len())
        .map(|row| Some(row).filter(is_valid).map(&make).transpose()?.into_bound_py_any(py))
        .collect()
}

pub fn objects<'py>(py: Python<'py>, values: &ArrayRef) -> PyResult<Objects<'py>> {
    use DataType::*;
    let exactly = CastOptions { safe: false, ..CastOptions::default() };
    let cast = |kind: &DataType| cast_with_options(values, kind, &exactly).map_err(unfit);
    let converted = |kind: &DataType| objects(py, &cast(kind)?);
    let class = |module: &str, name: &str| py.import(module)?.getattr(name);
    let texts = || ArrayFormatter::try_new(values, &FormatOptions::default()).map_err(unfit);
    let parsed = |parse: Bound<'py, PyAny>| {
        let texts = texts()?;
        each(py, values, |row| {
            parse.call1((texts.value(row).try_to_string().map_err(unfit)?,)).map_err(unfit)
        })
    };
    let iso = |name: &str| parsed(class("datetime", name)?.getattr("fromisoformat")?);
    match values.data_type() {
        Null => each(py, values, |_| Ok(py.None())),
        Boolean => each(py, values, |row| Ok(values.as_boolean().value(row))),
        Int64 => each(py, values, |row| Ok(values.as_primitive::<Int64Type>().value(row))),
        UInt64 => each(py, values, |row| Ok(values.as_primitive::<UInt64Type>().value(row))),
        Float64 => each(py, values, |row| Ok(values.as_primitive::<Float64Type>().value(row))),
        Utf8 => each(py, values, |row| Ok(values.as_string::<i32>().value(row))),
        Binary => each(py, values, |row| Ok(PyBytes::new(py, values.as_binary::<i32>().value(row)))),
        Int8 | Int16 | Int32 | UInt8 | UInt16 | UInt32 => converted(&Int64),
        Float16 | Float32 => converted(&Float64),
        LargeUtf8 | Utf8View => converted(&Utf8),
        LargeBinary | BinaryView | FixedSizeBinary(_) => converted(&Binary),
        Dictionary(_, kind) => converted(kind),
        RunEndEncoded(_, field) => converted(field.data_type()),
        Decimal128(_, 0) | Decimal256(_, 0) => parsed(class("builtins", "int")?),
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => {
            parsed(class("decimal", "Decimal")?)
        }
        Date32 => iso("date"),
        Date64 => converted(&Date32),
        Time32(_) | Time64(_) => iso("time"),
        Timestamp(..) => iso("datetime"),
        Duration(_) => {
            let (delta, counts) = (class("datetime", "timedelta")?, cast(&Duration(TimeUnit::Microsecond))?);
            let counts = cast_with_options(&counts, &Int64, &exactly).map_err(unfit)?;
            each(py, values, |row| delta.call1((0, 0, counts.as_primitive::<Int64Type>().value(row))))
        }
        Interval(IntervalUnit::MonthDayNano) => {
            let (delta, texts) = (class("datetime", "timedelta")?, texts()?);
            each(py, values, |row| match values.as_primitive::<IntervalMonthDayNanoType>().value(row) {
                span if span.months == 0 => {
                    delta.call1((span.days, 0, span.nanoseconds / 1000)).map_err(unfit)
                }
                // A month has no length.
                _ => texts.value(row).to_string().into_bound_py_any(py),
            })
        }
        Interval(_) => converted(&Interval(IntervalUnit::MonthDayNano)),
        List(_) => each(py, values, |row| objects(py, &values.as_list::<i32>().value(row))),
        LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
            converted(&List(item.clone()))
        }
        Struct(fields) => {
            let columns = values.as_struct().columns().iter().map(|column| objects(py, column));
            let columns = columns.collect::<PyResult<Vec<_>>>()?;
            let entries = |row: usize| {
                fields.iter().zip(&columns).map(move |(field, column)| (field.name(), &column[row]))
            };
            each(py, values, |row| entries(row).into_py_dict(py))
        }
        Map(..) => each(py, values, |row| {
            let entries = values.as_map().value(row);
            objects(py, entries.column(0))?
                .into_iter()
                .zip(objects(py, entries.column(1))?)
                .into_py_dict(py)
                .map_err(unfit)
        }),
        kind @ Union(..) => Err(unfit(kind)),
    }
}
