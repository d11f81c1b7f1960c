// Integers with a reduced precision, such as a 12-bit ADC's. h5wasm gives their stored bits, and does
// not tell the precision. So this reads the type from the dataset's header (HDF5 file format, IV.A).

const [DATATYPE, CONTINUATION] = [0x03, 0x10];
const IS_SHARED = 0x02;
const MOST_BLOCKS = 1000;

/** The little-endian number of `size` bytes at `at`. */
const number = (bytes, at, size) =>
  bytes.slice(at, at + size).reduceRight((a, b) => 256 * a + b, 0);
const startsWith = (bytes, text) => [...text].every((char, at) => bytes[at] === char.charCodeAt());

export class Headers {
  constructor(blob) {
    this.blob = blob;
    // Addresses count from the superblock, which may follow a user block.
    this.base = 0;
    while (this.base < blob.size && !startsWith(this.read(0, 4), "\x89HDF")) {
      this.base = 2 * this.base || 512;
    }
    const superblock = this.read(0, 16);
    [this.addressSize, this.lengthSize] = superblock.slice(superblock[8] < 2 ? 13 : 9);
  }

  read(address, size) {
    const part = this.blob.slice(this.base + address, this.base + address + size);
    return new Uint8Array(new FileReaderSync().readAsArrayBuffer(part));
  }

  /** The datatype message of the object at `address`. */
  datatype(address, mayBeShared = true) {
    const start = this.read(address, 40);
    const isNew = startsWith(start, "OHDR");
    const flags = start[5];
    const at = 6 + (flags & 0x20 ? 16 : 0) + (flags & 0x10 ? 4 : 0);
    const width = 1 << (flags & 3);
    const [typeSize, prefix, margin] = isNew ? [1, flags & 4 ? 6 : 4, 4] : [2, 8, 0];
    const blocks = [
      isNew
        ? [address + at + width, number(start, at, width)]
        : [address + 16, number(start, 8, 4)],
    ];
    for (let done = 0; done < Math.min(blocks.length, MOST_BLOCKS); done++) {
      const block = this.read(...blocks[done]);
      for (
        let at = 0;
        at + prefix <= block.length;
        at += prefix + number(block, at + typeSize, 2)
      ) {
        const [type, body] = [number(block, at, typeSize), block.subarray(at + prefix)];
        if (type === CONTINUATION) {
          const size = number(body, this.addressSize, this.lengthSize);
          blocks.push([number(body, 0, this.addressSize) + margin, size - 2 * margin]);
        } else if (type === DATATYPE && !(block[at + typeSize + 2] & IS_SHARED)) {
          return body;
        } else if (type === DATATYPE && mayBeShared && (body[0] < 3 || body[1] === 2)) {
          return this.datatype(number(body, body[0] === 1 ? 8 : 2, this.addressSize), false);
        }
      }
    }
  }

  /** Turns the stored bits of an integer dataset's values into their numbers. */
  widen(dataset, values) {
    const { type, size, signed } = dataset.metadata;
    const reference = type === 0 && dataset.create_reference().ref_data;
    const message = reference && this.datatype(number(reference, 0, 8));
    const [offset, precision] = message
      ? [8, 10].map((at) => number(message, at, 2))
      : [0, 8 * size];
    if (precision === 8 * size) return values;
    const wrap = signed ? BigInt.asIntN : BigInt.asUintN;
    const asElement = size === 8 ? BigInt : Number;
    return values.map((value) => asElement(wrap(precision, BigInt(value) >> BigInt(offset))));
  }
}
