//! Checks that bytes from a file are values of a Rust type, before safe code gets them.
//!
//! HDF5 stores any byte in a `bool`, any number in an enum and any bytes in a string, and it can cut
//! a string in the middle of a character. In Rust such a value is undefined behaviour.

use std::mem::MaybeUninit;

use hdf5_metno::types::TypeDescriptor;

use crate::base::error::{Error, Result};

/// Which bytes are values of a type.
pub(super) struct Validity {
    bytes: usize,
    rule: Rule,
}

enum Rule {
    /// The bits of each member, in ascending order.
    Members(Vec<u64>),
    /// UTF-8. That is all that `FixedAscii` relies on, and h5py labels any bytes as ASCII.
    Text,
    /// The name and the offset of each field that needs a check.
    Record(Vec<(String, usize, Validity)>),
    Array(Box<Validity>),
}

impl Validity {
    /// `None` if any bytes are a value, as with numbers.
    pub(super) fn of(datatype: &TypeDescriptor) -> Option<Self> {
        let bytes = datatype.size();
        let rule = match datatype {
            TypeDescriptor::Boolean => Rule::Members(vec![0, 1]),
            TypeDescriptor::Enum(enumeration) => {
                // A negative member's value has its sign extended to 64 bits.
                let mask = u64::MAX >> (64 - 8 * bytes);
                let mut members: Vec<_> =
                    enumeration.members.iter().map(|member| member.value & mask).collect();
                members.sort_unstable();
                Rule::Members(members)
            }
            TypeDescriptor::FixedAscii(_) | TypeDescriptor::FixedUnicode(_) => Rule::Text,
            TypeDescriptor::FixedArray(item, _) => Rule::Array(Self::of(item)?.into()),
            TypeDescriptor::Compound(record) => {
                let fields = record.fields.iter().filter_map(|field| {
                    Some((field.name.clone(), field.offset, Self::of(&field.ty)?))
                });
                Rule::Record(Some(fields.collect::<Vec<_>>()).filter(|all| !all.is_empty())?)
            }
            _ => return None,
        };
        (bytes > 0).then_some(Self { bytes, rule })
    }

    /// Checks a dense array of the type.
    ///
    /// # Safety
    /// Every byte but padding must be initialised.
    pub(super) unsafe fn check(&self, values: &[MaybeUninit<u8>]) -> Result<()> {
        // SAFETY: the caller's contract.
        unsafe { self.check_strided(values, self.bytes) }
    }

    /// Checks the value at each multiple of `stride`.
    ///
    /// # Safety
    /// Every byte of those values but padding must be initialised.
    unsafe fn check_strided(&self, values: &[MaybeUninit<u8>], stride: usize) -> Result<()> {
        let mut each = values.chunks(stride).map(|rest| &rest[..self.bytes]);
        let is_dense = stride == self.bytes;
        // SAFETY: this is only given enums and strings, which have no padding.
        let initialised =
            |bytes: &[MaybeUninit<u8>]| unsafe { &*(&raw const *bytes as *const [u8]) };
        match &self.rule {
            Rule::Members(members) => {
                // A search for the largest byte is vectorised, and settles the usual case.
                if stride == 1 {
                    let largest = initialised(values).iter().fold(0, |most, &byte| byte.max(most));
                    if members.get(usize::from(largest)) == Some(&largest.into()) {
                        return Ok(());
                    }
                }
                let mut numbers = each.map(|value| bits(initialised(value)));
                let is_member = |&number: &u64| {
                    members.get(number as usize) == Some(&number)
                        || members.binary_search(&number).is_ok()
                };
                numbers.find(|number| !is_member(number)).map_or(Ok(()), |number| {
                    Err(Error::input(format!("{number:#x} is not a value of the bool or enum")))
                })
            }
            Rule::Text => {
                let is_text = (is_dense && initialised(values).is_ascii())
                    || each.all(|text| str::from_utf8(initialised(text)).is_ok());
                let cause = "a string is not valid UTF-8, or is cut within a character";
                if is_text { Ok(()) } else { Err(Error::input(cause)) }
            }
            Rule::Record(fields) => fields.iter().try_for_each(|(name, offset, field)| {
                let values = values.get(*offset..).unwrap_or_default();
                // SAFETY: the fields of initialised records are initialised.
                let outcome = unsafe { field.check_strided(values, stride) };
                outcome.map_err(|error| error.within(format_args!("field {name}")))
            }),
            // SAFETY: the items of initialised arrays are initialised.
            Rule::Array(item) if is_dense => unsafe { item.check(values) },
            // SAFETY: the same.
            Rule::Array(item) => each.try_for_each(|array| unsafe { item.check(array) }),
        }
    }
}

fn bits(value: &[u8]) -> u64 {
    match *value {
        [byte] => byte.into(),
        [a, b] => u16::from_ne_bytes([a, b]).into(),
        [a, b, c, d] => u32::from_ne_bytes([a, b, c, d]).into(),
        _ => bytemuck::pod_read_unaligned(value),
    }
}
