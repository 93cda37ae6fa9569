//! The value of a subquery that must not have several rows, and is NULL if it has none.

use arrow::array::AsArray;
use arrow::compute::max;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::exec_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use graphcube_catalog::functions;

use crate::sql::faults::plans::opaque::OPAQUE;
use crate::sql::faults::plans::rules::{Rewritten, map_named, mentions};

functions! { ScalarUDF:
    ONLY = Only(Signature::any(2, Volatility::Immutable));
}

/// DataFusion holds that `(SELECT 1 WHERE false)` cannot be NULL, since `1` cannot.
pub fn allow_no_row(plan: LogicalPlan) -> Rewritten {
    let seems_never_null = |expr: &Expr| matches!(expr, Expr::ScalarSubquery(query) if query.subquery.schema().fields().iter().any(|field| !field.is_nullable()));
    if !mentions(&plan, seems_never_null)? {
        return Ok(Transformed::no(plan));
    }
    let wrap = |expr: Expr| match seems_never_null(&expr) {
        true => Ok(Transformed::yes(OPAQUE.call(vec![expr]))),
        false => Ok(Transformed::no(expr)),
    };
    map_named(plan, |expr| expr.transform_up(wrap))
}

/// `only(value, rows)` is `value`, and fails if `rows` is more than 1.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Only(Signature);

impl ScalarUDFImpl for Only {
    fn name(&self) -> &str {
        "graphcube_only"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = args.args[1].cast_to(&DataType::Int64, None)?.into_array(1)?;
        if max(rows.as_primitive::<Int64Type>()) > Some(1) {
            return exec_err!(
                "a subquery that stands for one value gave several rows; aggregate them, or add LIMIT 1"
            );
        }
        Ok(args.args.swap_remove(0))
    }
}
