//! Faults in dates, times and intervals.

use std::sync::Arc;

use datafusion::optimizer::AnalyzerRule;

/// The rules that run before DataFusion coerces types, and those that run after it.
pub fn analyzer_rules() -> [Vec<Arc<dyn AnalyzerRule + Send + Sync>>; 2] {
    [Vec::new(), Vec::new()]
}
