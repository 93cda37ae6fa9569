//! Says which casts may be taken off a value that is compared with a constant.
//!
//! DataFusion turns `CAST(fare AS INT) = 2` into `fare = 2.00`, which misses 2.25. That is right only if the cast
//! keeps all values apart and in order.
//!
//! Upstream: apache/datafusion issues 22142, 23095 and 24702.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

/// Whether taking the cast off is right for any constant, or is never tried.
pub fn is_harmless(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        (DataType::Dictionary(_, values), _) => is_harmless(values, to),
        (_, DataType::Dictionary(_, values)) => is_harmless(from, values),
        _ if from == to || from.is_floating() || to.is_floating() => true,
        _ if to.is_string() => from.is_string() || from.is_integer(),
        _ if from.is_signed_integer() && to.is_unsigned_integer() => false,
        _ if from.is_integer() && to.is_integer() => from.primitive_width() < to.primitive_width(),
        _ => match (digits(from), digits(to)) {
            (Some((whole, fraction)), Some((new_whole, new_fraction))) => {
                to.is_decimal() && whole <= new_whole && fraction <= new_fraction
            }
            _ => false,
        },
    }
}

/// The most digits before the point and after it.
fn digits(kind: &DataType) -> Option<(i16, i16)> {
    use DataType::*;
    match kind {
        Int8 | UInt8 => Some((3, 0)),
        Int16 | UInt16 => Some((5, 0)),
        Int32 | UInt32 => Some((10, 0)),
        Int64 => Some((19, 0)),
        UInt64 => Some((20, 0)),
        Decimal32(all, scale) | Decimal64(all, scale) | Decimal128(all, scale) | Decimal256(all, scale) => {
            Some((i16::from(*all) - i16::from(*scale), i16::from(*scale)))
        }
        _ => None,
    }
}

/// Whether a time of type `from` may be compared with `constant` in its own unit. It may if that unit is no finer
/// than the constant's and holds it exactly, and if the cast does not read a local time in some zone.
pub fn keeps_instant(from: &DataType, constant: &ScalarValue) -> bool {
    let to = constant.data_type();
    let (DataType::Timestamp(unit, zone), DataType::Timestamp(new_unit, new_zone)) = (from, &to) else {
        return false;
    };
    let shifts = zone.is_none() && !matches!(new_zone.as_deref(), None | Some("UTC" | "+00:00"));
    let round_trip = || constant.cast_to(&DataType::Timestamp(*unit, new_zone.clone()))?.cast_to(&to);
    unit <= new_unit && !shifts && round_trip().is_ok_and(|back| back == *constant)
}
