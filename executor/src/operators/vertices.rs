//! Loads a vertex table, or a block of one, in the form that the join needs.
//!
//! The rows (ann, Lyon), (bob, Rome) and (eve, Lyon) become the look-up ann → 0, bob → 1, eve → 0, and the profiles 0
//! = Lyon, 1 = Rome.

use arrow::array::{ArrayRef, new_empty_array};
use arrow::compute::concat;
use arrow::datatypes::DataType;
use arrow::util::display::array_value_to_string;
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::{IdTable, Profiler};

pub(super) struct Vertices {
    pub ids: IdTable,
    pub profiler: Profiler,
}

/// An id that two vertices have.
#[derive(Clone)]
pub(super) struct Repeated(pub String);

/// Takes rows whose first column is the id, and whose others are the dimensions.
#[derive(Default)]
pub(super) struct VertexLoader {
    ids: Vec<ArrayRef>,
    profiles: Vec<u32>,
    profiler: Option<Profiler>,
}

impl VertexLoader {
    pub fn add(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let [ids, dimensions @ ..] = columns else { return Err(Error::internal("vertices with no ids")) };
        let profiler = self
            .profiler
            .get_or_insert_with(|| Profiler::new(dimensions.iter().map(|column| column.data_type())));
        self.profiles.extend(profiler.intern(dimensions, ids.len())?);
        self.ids.push(ids.clone());
        Ok(())
    }

    pub fn finish(self) -> Result<Result<Vertices, Repeated>> {
        let ids = match self.ids.is_empty() {
            true => new_empty_array(&DataType::Int64),
            false => concat(&self.ids.iter().map(AsRef::as_ref).collect::<Vec<_>>())?,
        };
        drop(self.ids);
        Ok(match IdTable::new(&ids, Some(self.profiles)) {
            Ok(ids) => Ok(Vertices { ids, profiler: self.profiler.unwrap_or_else(|| Profiler::new([])) }),
            Err(row) => Err(Repeated(array_value_to_string(&ids, row)?)),
        })
    }
}
