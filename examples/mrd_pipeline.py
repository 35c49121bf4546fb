"""A step of an MRD pipeline: echo images come in from memory, and maps go back."""

import ismrmrd
import numpy as np

import csi_gpu


def process(images, header=None, field_strength=None):
    """Call this once a measurement's images have arrived. The XML `header` names the field."""
    scan = csi_gpu.from_mrd(images, header, field_strength=field_strength)
    result = csi_gpu.separate(
        scan.echoes,
        scan.echo_times,
        scan.field_strength,
        voxel_size=scan.voxel_size,
        coil_axis=scan.coil_axis,
        conjugate="auto",
    )
    return csi_gpu.to_mrd(result, scan)


# What a reconstruction might send: a complex image for each echo and slice.
truth = csi_gpu.phantoms.body((4, 48, 64))
times = 1.2e-3 + 1e-3 * np.arange(6)
echoes = truth.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
images = []
for contrast, z in np.ndindex(echoes.shape[:2]):
    image = ismrmrd.Image.from_array(
        echoes[contrast, z],
        transpose=False,
        contrast=contrast,
        slice=z,
        field_of_view=(320, 240, 8),
        position=(0, 0, 8 * z),
        read_dir=(1, 0, 0),
        phase_dir=(0, 1, 0),
        slice_dir=(0, 0, 1),
    )
    image.meta = {"EchoTime": 1000 * times[contrast]}
    images.append(image)

maps = process(images, field_strength=3.0)
percent = [image.data[0, 0] for image in maps if "FAT_FRACTION" in image.meta["ImageType"]]
error = np.abs(np.array(percent) / 100 - truth.pdff)[truth.mask].mean()
print(f"{len(maps)} images go back; PDFF is off by {100 * error:.1f} points.")
