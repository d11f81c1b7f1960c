//! The superblock, of any version.

use super::checksum::{is_sealed, sealed};
use super::image::{Image, NOWHERE, SIGNATURE, Widths};

// Its flags. HDF5 1.6 and earlier set the first two in every file.
const WRITE: u8 = 1;
const IS_CONSISTENT: u8 = 2;
const SWMR_WRITE: u8 = 4;

#[derive(Clone)]
pub(crate) struct Superblock {
    pub(crate) bytes: Vec<u8>,
    pub(crate) version: u8,
    flags: u8,
    /// What it gives as its own position. The file's end is given in the same terms.
    base: u64,
    /// The address at which it says that the file ends.
    pub(crate) end: u64,
    pub(crate) extension: u64,
    pub(crate) has_driver: bool,
    pub(crate) root: u64,
    /// The addresses of the root group's B-tree and heap, if it has a copy of them.
    pub(crate) root_table: Option<[u64; 2]>,
    /// Half the capacity of a group's leaf, of its B-tree's node, and of a node of a chunk B-tree.
    pub(crate) halves: [u64; 3],
    pub(crate) is_damaged: bool,
    pub(crate) is_renewed: bool,
}

const DEFAULT_HALVES: [u64; 3] = [4, 16, 32];

/// Where the flags are, and the first of the addresses.
fn places(version: u8) -> (usize, usize) {
    [(20, 24), (20, 28), (11, 12), (11, 12)][usize::from(version)]
}

impl Superblock {
    /// `None` if the file ends within it.
    pub(crate) fn read(image: &Image<'_>) -> Option<Self> {
        let Widths { address, length } = image.widths;
        let version = *image.read(8, 1).first().filter(|&&version| version <= 3)?;
        let (flags_at, addresses_at) = places(version);
        let size = addresses_at + 4 * address + if version < 2 { length + address + 24 } else { 4 };
        let mut bytes = Some(image.read(0, size as u64)).filter(|bytes| bytes.len() == size)?;
        let is_damaged = version >= 2 && !is_sealed(&bytes);
        if is_damaged {
            image.correct(&mut bytes, is_sealed);
        }
        let mut halves = DEFAULT_HALVES;
        let all = image.widths.fields(&bytes);
        for (half, at) in halves.iter_mut().zip([16, 18, 24]).filter(|_| version < 2) {
            if at < addresses_at {
                *half = all.skip(at)?.number(2)?.max(1);
            }
        }
        let mut fields = all.skip(addresses_at)?;
        let [base, mut extension, end, mut root] = [(); 4].map(|()| fields.address());
        let (mut has_driver, mut root_table) = (false, None);
        if version < 2 {
            has_driver = image.read(root?.saturating_add(8), 4) == b"NCSA";
            fields = fields.skip(length)?;
            (extension, root) = (Some(NOWHERE), fields.address());
            if fields.number(8)? as u32 == 1 {
                root_table = Some([fields.address()?, fields.address()?]);
            }
        }
        Some(Self {
            version,
            flags: bytes[flags_at],
            base: base?,
            end: end?.wrapping_sub(base?),
            extension: extension?,
            has_driver,
            root: root?,
            root_table,
            halves,
            is_damaged,
            is_renewed: false,
            bytes,
        })
    }

    /// Whether a writer opened the file, and never closed it.
    pub(crate) fn is_open(&self) -> bool {
        self.flags & (WRITE | SWMR_WRITE) != 0 && self.flags & IS_CONSISTENT == 0
    }

    pub(crate) fn is_swmr(&self) -> bool {
        self.version >= 3 && self.flags & SWMR_WRITE != 0
    }

    /// Makes this the shortest kind of superblock, with no field that damage could have left wrong.
    pub(crate) fn renew(&mut self, base: u64, widths: Widths) {
        self.version = self.version.max(2);
        let fields = [self.version, widths.address as u8, widths.length as u8, 0];
        self.bytes = [SIGNATURE, &fields, &vec![0; 4 * widths.address + 4]].concat();
        (self.base, self.halves) = (base, DEFAULT_HALVES);
        (self.is_damaged, self.is_renewed) = (true, true);
    }

    /// Its bytes, for a closed file with these addresses.
    pub(crate) fn closed(
        &self,
        end: u64,
        extension: u64,
        root: Option<u64>,
        widths: Widths,
    ) -> Vec<u8> {
        let (flags_at, at) = places(self.version);
        let (mut bytes, width) = (self.bytes.clone(), widths.address);
        let mut put = |at: usize, value: u64| {
            bytes[at..at + width].copy_from_slice(&value.to_le_bytes()[..width]);
        };
        put(at, self.base);
        put(at + 2 * width, self.base.wrapping_add(end));
        if self.version >= 2 {
            put(at + width, extension);
            put(at + 3 * width, root.unwrap_or(self.root));
        } else if let Some(root) = root {
            let root_at = at + 4 * width + widths.length;
            put(root_at, root);
            // The copy of the old group's addresses is out of date.
            bytes[root_at + width..].fill(0);
        }
        bytes[flags_at] = 0;
        if self.version >= 2 { sealed(bytes[..bytes.len() - 4].to_vec()) } else { bytes }
    }
}
