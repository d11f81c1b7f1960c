// Writes and reads both formats with HDF5's own Java binding. Export HDF5_PLUGIN_PATH first.
// On Debian:
//
//     java -cp /usr/share/java/jarhdf5.jar:/usr/share/java/slf4j-api.jar Waveforms.java

import static hdf.hdf5lib.H5.*;
import static hdf.hdf5lib.HDF5Constants.*;

import java.util.Arrays;
import java.util.Map;

public class Waveforms {
    static final int FILTER_ID = 32025, EVENTS = 256, SAMPLES = 3000;

    public static void main(String[] arguments) throws Exception {
        short[] counts = new short[EVENTS * SAMPLES];
        for (int at = 0; at < counts.length; at++) {
            int event = 1 + at / SAMPLES, sample = 1 + at % SAMPLES;
            counts[at] = (short) (2000 + event + sample * sample % 13);
        }

        long file = H5Fcreate("waveforms.h5", H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
        long space = H5Screate_simple(2, new long[] {EVENTS, SAMPLES}, null);
        // The option is m, or 0 for the adaptive format.
        for (var format : Map.of("classic", 8, "adaptive", 0).entrySet()) {
            long list = H5Pcreate(H5P_DATASET_CREATE);
            H5Pset_chunk(list, 2, new long[] {64, SAMPLES});
            H5Pset_filter(list, FILTER_ID, H5Z_FLAG_MANDATORY, 1, new int[] {format.getValue()});
            if (format.getValue() != 0) { // The classic format has no checksum of its own.
                H5Pset_fletcher32(list);
            }
            long written = H5Dcreate(file, format.getKey(), H5T_STD_I16LE, space, H5P_DEFAULT, list, H5P_DEFAULT);
            H5Dwrite(written, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, H5P_DEFAULT, counts);
            H5Dclose(written);
            H5Pclose(list);

            short[] found = new short[counts.length];
            long read = H5Dopen(file, format.getKey(), H5P_DEFAULT);
            H5Dread(read, H5T_NATIVE_SHORT, H5S_ALL, H5S_ALL, H5P_DEFAULT, found);
            H5Dclose(read);
            if (!Arrays.equals(found, counts)) throw new AssertionError("wrong samples");
        }
        H5Sclose(space);
        H5Fclose(file);
        System.out.println("identical");
    }
}
