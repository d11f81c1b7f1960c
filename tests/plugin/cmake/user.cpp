// Writes a compressed dataset through HDF5's C++ API, and prints the version and the stored size.

#include <H5Cpp.h>
#include <deltarice.h>

#include <iostream>
#include <vector>

int main()
{
    const std::vector<short> samples(10000, 7);
    const hsize_t shape[] = {samples.size()};
    H5::DSetCreatPropList storage;
    storage.setChunk(1, shape);
    if (deltarice_set_adaptive(storage.getId()) != DELTARICE_OK)
        return 1;
    H5::H5File file("x.h5", H5F_ACC_TRUNC);
    const auto &type = H5::PredType::NATIVE_SHORT;
    H5::DataSet dataset = file.createDataSet("x", type, H5::DataSpace(1, shape), storage);
    dataset.write(samples.data(), type);
    std::cout << DELTARICE_VERSION << ' ' << dataset.getStorageSize() << '\n';
}
