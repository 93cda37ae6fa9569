//! Keeps `date_trunc` from computing on the values that lie under NULLs.
//!
//! `max(day) FILTER (WHERE false)` is NULL, and its array still holds the least time there is, from which `max` set
//! out. DataFusion's `date_trunc` rounds that down as well, and so overflows wherever arithmetic is checked.

use std::sync::Arc;

use arrow::array::{Array, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Int64Type};
use datafusion::error::Result;
use datafusion::functions::datetime::date_trunc;
use datafusion::logical_expr::sort_properties::{ExprProperties, SortProperties};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

graphcube_catalog::functions! { ScalarUDF:
    DATE_TRUNC = DateTrunc(date_trunc());
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct DateTrunc(Arc<ScalarUDF>);

impl ScalarUDFImpl for DateTrunc {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        self.0.return_field_from_args(args)
    }

    fn output_ordering(&self, inputs: &[ExprProperties]) -> Result<SortProperties> {
        self.0.output_ordering(inputs)
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if let [_, ColumnarValue::Array(times)] = &mut args.args[..]
            && matches!(times.data_type(), DataType::Timestamp(..))
            && times.null_count() > 0
        {
            // Collecting puts a zero under each NULL.
            let cleared: Int64Array =
                cast(times, &DataType::Int64)?.as_primitive::<Int64Type>().iter().collect();
            *times = cast(&cleared, times.data_type())?;
        }
        super::midnights::truncate(&self.0, args)
    }
}
