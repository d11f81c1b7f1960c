//! A file with what its superblock says about all its objects.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;

use super::btree2;
use super::fractal_heap::Heap;
use super::header::{Header, IS_SHARED, Message, kind};
use super::image::{Allowance, Findings, Image, NOWHERE, damaged};
use super::search::{Find, search};
use super::superblock::Superblock;
use crate::base::error::{Error, Result};

pub(crate) struct Volume<'a> {
    pub(crate) image: Image<'a>,
    pub(crate) superblock: Superblock,
    /// Of the superblock, and of what it alone points to.
    pub(crate) findings: Findings,
    /// For the search for what a torn header once was.
    pub(crate) explaining: Allowance,
    /// Each heap of shared messages, after a bit for each type that it holds.
    shared_heaps: Vec<(u64, Heap)>,
    named_types: RefCell<HashMap<u64, Option<Vec<u8>>>>,
    finds: OnceCell<Vec<Find>>,
}

impl<'a> Volume<'a> {
    pub(crate) fn new(image: Image<'a>) -> Result<Self> {
        let superblock = Superblock::read(&image);
        image.check()?;
        let superblock = superblock.ok_or(damaged("it ends within its superblock"))?;
        let mut volume = Self {
            explaining: Allowance::new(image.end.saturating_mul(1 << 13).min(1 << 36)),
            findings: Findings::default(),
            shared_heaps: Vec::new(),
            named_types: RefCell::default(),
            finds: OnceCell::new(),
            image,
            superblock,
        };
        volume.findings.claim(0, volume.superblock.bytes.len() as u64);
        let extension = Some(volume.superblock.extension).filter(|&address| address != NOWHERE);
        let extension = extension.and_then(|address| Header::read(&volume.image, address));
        let has = |kind| extension.as_ref().is_some_and(|header| header.sound(kind).is_some());
        if volume.superblock.has_driver || has(kind::DRIVER) {
            return Err(Error::input("it is one member of a family, or of a split or multi file"));
        }
        if has(kind::CACHE_IMAGE) {
            return Err(Error::input("its metadata is in a cache image"));
        }
        if let Some(header) = extension {
            volume.read_node_sizes(&header);
            volume.read_shared_heaps(&header);
        }
        Ok(volume)
    }

    fn read_node_sizes(&mut self, extension: &Header) -> Option<()> {
        let mut fields = self.image.widths.fields(extension.sound(kind::NODE_SIZES)?).skip(1)?;
        for half in self.superblock.halves.iter_mut().rev() {
            *half = fields.number(2)?.max(1);
        }
        Some(())
    }

    fn read_shared_heaps(&mut self, extension: &Header) -> Option<()> {
        let (image, widths) = (&self.image, self.image.widths);
        let mut fields = widths.fields(extension.sound(kind::SHARED_TABLE)?).skip(1)?;
        let (address, count, each) = (fields.address()?, fields.byte()?, 14 + 2 * widths.address);
        let bytes = 8 + u64::from(count) * each as u64;
        let table = image.sealed(address, bytes, b"SMTB", &mut self.findings)?;
        self.findings.claim(address, bytes);
        for index in table[4..].chunks_exact(each).map(|index| widths.fields(index)) {
            let mut places = index.skip(14)?;
            let (list, address) = (places.address()?, places.address()?);
            if address != NOWHERE {
                // Only a writer needs the index, which is a list or a B-tree.
                let record_bytes = 9 + widths.address.max(8);
                if index.skip(1)?.byte()? == 0 {
                    let bytes = 8 + index.skip(12)?.number(2)? * record_bytes as u64;
                    image.sealed(list, bytes, b"SMLI", &mut self.findings);
                    self.findings.claim(list, 8 + index.skip(8)?.number(2)? * record_bytes as u64);
                } else {
                    btree2::walk(image, list, (7, record_bytes), &mut self.findings, |_| {});
                }
                let heap = Heap::read(image, address, &mut self.findings);
                self.shared_heaps.extend(index.skip(2)?.number(2).zip(heap));
            }
        }
        Some(())
    }

    pub(crate) fn has_crashed(&self) -> bool {
        self.superblock.is_open()
    }

    /// Every structure in the file that has this signature. The first call reads the whole file.
    pub(crate) fn find_all(&self, signature: &[u8]) -> impl Iterator<Item = Find> {
        let all = self.finds.get_or_init(|| {
            let mut all = search(&self.image, &[0..self.image.end; 1]);
            all.sort_by_key(|find| find.signature);
            all
        });
        let first = all.partition_point(|find| &find.signature[..] < signature);
        all[first..].iter().copied().take_while(move |find| find.signature == signature)
    }

    pub(crate) fn shared_message(&self, kind: u16, id: &[u8]) -> Option<Vec<u8>> {
        let bit = if kind == kind::OLD_FILL { kind::FILL } else { kind.min(63) };
        let (_, heap) = self.shared_heaps.iter().find(|(kinds, _)| kinds >> bit & 1 != 0)?;
        heap.object(&self.image, id)
    }

    /// A message's body, which for a shared message lies in a heap or in a named type's header.
    pub(crate) fn resolve(&self, header: &Header, message: &Message) -> Option<Vec<u8>> {
        let mut fields = self.image.widths.fields(header.body(message));
        if message.flags & IS_SHARED == 0 {
            return Some(fields.rest.to_vec());
        }
        let address = match (fields.byte()?, fields.byte()?) {
            (3, 1) => return self.shared_message(message.kind, fields.take(8)?),
            (1, _) => fields.skip(6 + self.image.widths.length)?.address()?,
            _ => fields.address()?,
        };
        let read = || Some(Header::read(&self.image, address)?.sound(kind::DATATYPE)?.to_vec());
        let mut types = self.named_types.borrow_mut();
        types.entry(address).or_insert_with(read).clone().filter(|_| message.kind == kind::DATATYPE)
    }
}
