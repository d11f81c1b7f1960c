//! The OpenCL device, its memory, and the example kernels that work on waveforms.

use bytemuck::Pod;
use opencl3::command_queue::CommandQueue;
use opencl3::context::Context;
use opencl3::device::{CL_DEVICE_TYPE_ALL, CL_DEVICE_TYPE_GPU, get_all_devices};
use opencl3::kernel::{ExecuteKernel, Kernel};
use opencl3::memory::{Buffer, CL_MEM_READ_WRITE};
use opencl3::program::Program;
use opencl3::types::CL_BLOCKING;

use crate::Result;

const SOURCE: &str = concat!(include_str!("classic.cl"), include_str!("analysis.cl"));

pub struct Device {
    pub name: String,
    pub(crate) most_items: usize,
    queue: CommandQueue,
    program: Program,
    context: Context,
}

/// Values in the device's memory.
pub struct Array<T> {
    pub(crate) buffer: Buffer<T>,
    pub(crate) len: usize,
}

impl Device {
    /// The first GPU, or failing that the first device of any kind.
    pub fn open() -> Result<Self> {
        // PoCL finds no device when two threads make their first call at once.
        static DISCOVERY: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let _alone = DISCOVERY.lock();
        let first = |kind| get_all_devices(kind).ok()?.first().copied();
        let id = first(CL_DEVICE_TYPE_GPU).or_else(|| first(CL_DEVICE_TYPE_ALL));
        let id = id.ok_or("no OpenCL device: install your GPU's driver, or pocl-opencl-icd")?;
        let device = opencl3::device::Device::new(id);
        if !device.endian_little()? || cfg!(target_endian = "big") {
            return Err("the host and the OpenCL device must be little-endian".into());
        }
        let context = Context::from_device(&device)?;
        Ok(Self {
            name: device.name()?,
            most_items: device.max_work_group_size()?,
            queue: CommandQueue::create_default(&context, 0)?,
            program: Program::create_and_build_from_source(&context, SOURCE, "")?,
            context,
        })
    }

    pub(crate) fn allocate<T: Pod>(&self, len: usize) -> Result<Array<T>> {
        // SAFETY: no host memory is passed. OpenCL has no empty buffers.
        let buffer = unsafe {
            Buffer::create(&self.context, CL_MEM_READ_WRITE, len.max(1), std::ptr::null_mut())
        }?;
        Ok(Array { buffer, len })
    }

    pub fn upload<T: Pod>(&self, values: &[T]) -> Result<Array<T>> {
        let mut array = self.allocate(values.len())?;
        if !values.is_empty() {
            // SAFETY: the write blocks, so `values` outlives it.
            unsafe {
                self.queue.enqueue_write_buffer(&mut array.buffer, CL_BLOCKING, 0, values, &[])
            }?;
        }
        Ok(array)
    }

    /// The values of `array` from index `start` on.
    pub fn download<T: Pod>(&self, array: &Array<T>, start: usize) -> Result<Vec<T>> {
        let mut values = vec![T::zeroed(); array.len.saturating_sub(start)];
        if !values.is_empty() {
            let offset = start * size_of::<T>();
            // SAFETY: the read blocks, so `values` outlives it.
            unsafe {
                self.queue.enqueue_read_buffer(&array.buffer, CL_BLOCKING, offset, &mut values, &[])
            }?;
        }
        Ok(values)
    }

    /// Runs a kernel on `items` work-items, and waits for it.
    pub(crate) fn run(
        &self,
        name: &str,
        items: usize,
        set_arguments: impl FnOnce(&mut ExecuteKernel<'_>),
    ) -> Result<()> {
        if items > 0 {
            let kernel = Kernel::create(&self.program, name)?;
            let mut call = ExecuteKernel::new(&kernel);
            set_arguments(&mut call);
            // SAFETY: setting an argument is unsafe, so `set_arguments` has matched each to the kernel.
            unsafe { call.set_global_work_size(items).enqueue_nd_range(&self.queue) }?.wait()?;
        }
        Ok(())
    }

    /// The lowest and highest of the first `width` samples in each of `rows` rows.
    pub fn extremes(
        &self,
        samples: &Array<i16>,
        stride: usize,
        [rows, width]: [usize; 2],
        is_signed: bool,
    ) -> Result<Vec<[i32; 2]>> {
        assert!(width <= stride && rows * stride <= samples.len);
        let out = self.allocate(rows)?;
        // SAFETY: these are the kernel's arguments, and the rows lie within `samples`.
        self.run("extremes", rows, |call| unsafe {
            call.set_arg(&(stride as u32)).set_arg(&(width as u32)).set_arg(&u32::from(is_signed));
            call.set_arg(&samples.buffer).set_arg(&out.buffer);
        })?;
        self.download(&out, 0)
    }

    /// Makes waveforms on the device, as a simulation or an acquisition card might.
    pub fn simulate(&self, first_row: usize, [rows, width]: [usize; 2]) -> Result<Array<i16>> {
        let samples = self.allocate(rows * width)?;
        // SAFETY: these are the kernel's arguments, and `samples` is large enough for the rows.
        self.run("simulate", rows, |call| unsafe {
            call.set_arg(&(first_row as u32)).set_arg(&(width as u32)).set_arg(&samples.buffer);
        })?;
        Ok(samples)
    }
}
