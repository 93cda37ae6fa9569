//! The data of a factor: rows of small numbers, each with a weight and perhaps some states.
//!
//! A row of weight 3 stands for three matches of a part of the pattern, and its states are over those three.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use graphcube_error::{Error, Result};
use graphcube_planner::pattern::order::Degrees;

use super::index::Index;
use super::links::Piece;
use super::memory::{Held, Memory};
use crate::cells::States;

/// The weights and states of some rows.
#[derive(Debug, Clone, Default)]
pub struct Amounts {
    /// Without, each row weighs one. A row of weight zero is as good as none.
    pub weights: Option<Vec<i64>>,
    /// Each with its position among the states of the result.
    pub states: Vec<(usize, States)>,
}

pub struct Rows {
    pub len: usize,
    /// If the rows are *dense*, there is one for each value of the first variable, whose column is then left empty.
    pub columns: Vec<Vec<u32>>,
    pub is_dense: bool,
    pub amounts: Amounts,
    _held: Held,
}

pub(super) enum Form {
    /// Stored links, as they were read.
    Packed {
        pieces: Vec<Piece>,
        _held: Held,
    },
    Plain(Arc<Rows>),
}

type Shared<T> = Arc<OnceLock<Result<Arc<T>>>>;

pub struct Relation {
    pub(super) form: Form,
    /// By the columns that they are sorted by, since several factors may be one edge type.
    indexes: Mutex<HashMap<Vec<usize>, Shared<Index>>>,
}

impl Amounts {
    pub fn is_empty(&self) -> bool {
        self.weights.is_none() && self.states.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        8 * self.weights.as_ref().map_or(0, Vec::len)
            + self.states.iter().map(|(_, s)| s.bytes()).sum::<usize>()
    }
}

pub(super) fn gather<T: Copy>(values: &[T], rows: &[u32]) -> Vec<T> {
    rows.iter().map(|row| values[*row as usize]).collect()
}

impl Rows {
    pub fn new(len: usize, columns: Vec<Vec<u32>>, amounts: Amounts, memory: &Memory) -> Result<Self> {
        if u32::try_from(len).is_err() {
            return Err(Error::Limit(
                "a step of the pattern has over 4 billion rows; set a lower --memory".into(),
            ));
        }
        let held = memory.hold(4 * columns.iter().map(Vec::len).sum::<usize>() + amounts.bytes())?;
        Ok(Self { len, columns, is_dense: false, amounts, _held: held })
    }

    /// `columns` are those after the first.
    pub fn dense(len: usize, columns: Vec<Vec<u32>>, amounts: Amounts, memory: &Memory) -> Result<Self> {
        let columns = [Vec::new()].into_iter().chain(columns).collect();
        Ok(Self { is_dense: true, ..Self::new(len, columns, amounts, memory)? })
    }

    /// The values of a column in these rows.
    pub(super) fn values(&self, column: usize, rows: &[u32]) -> Vec<u32> {
        if self.is_dense && column == 0 { rows.to_vec() } else { gather(&self.columns[column], rows) }
    }

    pub(super) fn take(&self, rows: &[u32], memory: &Memory) -> Result<Self> {
        let amounts = Amounts {
            weights: self.amounts.weights.as_ref().map(|weights| gather(weights, rows)),
            states: self.amounts.states.iter().map(|(slot, states)| (*slot, states.take(rows))).collect(),
        };
        Self::new(
            rows.len(),
            (0..self.columns.len()).map(|c| self.values(c, rows)).collect(),
            amounts,
            memory,
        )
    }

    /// Of a column with `size` values.
    pub fn degrees(&self, column: usize, size: usize) -> Degrees {
        let mut counts = vec![0u32; size];
        self.columns[column].iter().for_each(|value| counts[*value as usize] += 1);
        let squares: u64 = counts.iter().map(|count| u64::from(*count).pow(2)).sum();
        Degrees { squares: squares as f64, most: counts.into_iter().max().map_or(0.0, f64::from) }
    }
}

impl From<Rows> for Relation {
    fn from(rows: Rows) -> Self {
        Self { form: Form::Plain(rows.into()), indexes: Mutex::default() }
    }
}

impl Relation {
    /// `held` is for the bytes of the pieces, of which there is at least one.
    pub fn packed(pieces: Vec<Piece>, held: Held) -> Self {
        Self { form: Form::Packed { pieces, _held: held }, indexes: Mutex::default() }
    }

    pub(super) fn plain(&self) -> Option<&Arc<Rows>> {
        match &self.form {
            Form::Packed { .. } => None,
            Form::Plain(rows) => Some(rows),
        }
    }

    /// With every column spelled out.
    pub(super) fn unpacked(&self, memory: &Memory) -> Result<Arc<Rows>> {
        match &self.form {
            Form::Plain(rows) if !rows.is_dense => Ok(rows.clone()),
            Form::Plain(rows) => rows.take(&Vec::from_iter(0..rows.len as u32), memory).map(Arc::new),
            Form::Packed { pieces, .. } => {
                let (len, mut columns) = (pieces.iter().map(Piece::rows).sum(), Vec::new());
                drop(memory.hold(12 * len)?);
                for piece in pieces {
                    let unpacked = piece.unpack()?;
                    columns.resize_with(unpacked.len(), || Vec::with_capacity(len));
                    columns.iter_mut().zip(unpacked).for_each(|(column, more)| column.extend(more));
                }
                Rows::new(len, columns, Amounts::default(), memory).map(Arc::new)
            }
        }
    }

    pub(super) fn index(&self, by: &[usize], size: usize, memory: &Memory) -> Result<Arc<Index>> {
        let shared = self
            .indexes
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(by.to_vec())
            .or_default()
            .clone();
        shared.get_or_init(|| Index::new(self, by, size, memory).map(Arc::new)).clone()
    }
}
