//! Encodes from and decodes to the device's memory. Only compressed bytes cross to the host.

use deltarice::classic::{self, Options, SegmentLength};
use opencl3::kernel::ExecuteKernel;

use crate::{Array, Device, Result};

const NO_FAULT: u32 = u32::MAX;

/// The kernels' `CHUNK` arguments.
struct Chunk {
    total: usize,
    length: usize,
    k: u32,
    taps: Array<i32>,
}

impl Chunk {
    fn new(device: &Device, total: usize, options: &Options) -> Result<Self> {
        let length = match options.length() {
            SegmentLength::Samples(length) => length,
            SegmentLength::WholeChunk => total.max(1),
            _ => return Err("the device needs an explicit segment length".into()),
        };
        Ok(Self { total, length, k: options.m().ilog2(), taps: device.upload(options.taps())? })
    }

    fn segments(&self) -> usize {
        self.total.div_ceil(self.length)
    }

    /// # Safety
    /// The kernel's arguments must start with `CHUNK`.
    unsafe fn pass<'c, 'k>(&self, call: &'c mut ExecuteKernel<'k>) -> &'c mut ExecuteKernel<'k> {
        // SAFETY: the kernel's first five arguments are those of `CHUNK`, which have these types.
        unsafe {
            call.set_arg(&(self.total as u32)).set_arg(&(self.length as u32)).set_arg(&self.k);
            call.set_arg(&self.taps.buffer).set_arg(&(self.taps.len as u32))
        }
    }
}

impl Device {
    pub fn encode(&self, samples: &Array<i16>, options: &Options) -> Result<Vec<u8>> {
        if classic::encoded_bound(samples.len, options)? / 4 > u32::MAX as usize {
            return Err("the chunk could exceed the 2³² words that the kernels can count".into());
        }
        let chunk = Chunk::new(self, samples.len, options)?;
        let segments = chunk.segments();
        if segments == 0 {
            return Ok(vec![0; 4]);
        }
        let places = self.allocate::<u32>(segments + 1)?;
        let fault = self.upload(&[NO_FAULT])?;
        // SAFETY: these are the kernel's arguments, sized for `segments` work-items.
        self.run("measure", segments, |call| unsafe {
            chunk
                .pass(call)
                .set_arg(&samples.buffer)
                .set_arg(&places.buffer)
                .set_arg(&fault.buffer);
        })?;
        self.check(&fault, "has a sample that would not read back: use a first tap of 1 or -1")?;

        let items = self.most_items.min(64);
        // SAFETY: these are the kernel's arguments, with a sum for each item of the one group.
        self.run("prefix_sum", items, |call| unsafe {
            call.set_arg(&(segments as u32))
                .set_arg(&places.buffer)
                .set_arg_local_buffer(4 * items);
            call.set_local_work_size(items);
        })?;
        let words = self.allocate::<u32>(self.download(&places, segments)?[0] as usize)?;
        // SAFETY: these are the kernel's arguments, and `words` has the size that was measured.
        self.run("encode", segments, |call| unsafe {
            chunk
                .pass(call)
                .set_arg(&samples.buffer)
                .set_arg(&places.buffer)
                .set_arg(&words.buffer);
        })?;
        Ok(bytemuck::pod_collect_to_vec(&self.download(&words, 0)?))
    }

    pub fn decode(&self, bytes: &[u8], options: &Options) -> Result<Array<i16>> {
        let chunk = Chunk::new(self, classic::decoded_len(bytes, options)?, options)?;
        let words: Vec<u32> = bytemuck::pod_collect_to_vec(bytes);
        let places = self.upload(&locate_segments(&words, chunk.segments())?)?;
        let words = self.upload(&words)?;
        let fault = self.upload(&[NO_FAULT])?;
        let samples = self.allocate(chunk.total)?;
        // SAFETY: these are the kernel's arguments, and `places` lie within `words`.
        self.run("decode", chunk.segments(), |call| unsafe {
            chunk.pass(call).set_arg(&words.buffer).set_arg(&places.buffer);
            call.set_arg(&samples.buffer).set_arg(&fault.buffer);
        })?;
        self.check(&fault, "is damaged")?;
        Ok(samples)
    }

    fn check(&self, fault: &Array<u32>, cause: &str) -> Result<()> {
        match self.download(fault, 0)?[0] {
            NO_FAULT => Ok(()),
            segment => Err(format!("segment {segment} {cause}").into()),
        }
    }
}

/// Where each segment's count is, and then the end. Each count leads to the next, so it is serial.
fn locate_segments(words: &[u32], segments: usize) -> Result<Vec<u32>> {
    let damaged = "the chunk is damaged: its segments do not end at its end";
    let mut places = vec![1];
    let mut place = 1_u32;
    for _ in 0..segments {
        let size = words.get(place as usize).and_then(|count| count.checked_add(1));
        place = size.and_then(|size| place.checked_add(size)).ok_or(damaged)?;
        places.push(place);
    }
    if place as usize == words.len() { Ok(places) } else { Err(damaged.into()) }
}
