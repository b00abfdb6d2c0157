name: napari-egomotion
display_name: Egomotion
visibility: public
categories: [Image Processing, IO, Measurement, Registration, Transformations]
contributions:
  commands:
    - id: napari-egomotion.estimate
      title: Estimate motion
      python_name: napari_egomotion.plugin.widgets.estimate_widget:EstimateWidget
    - id: napari-egomotion.stabilize
      title: Stabilize
      python_name: napari_egomotion.plugin.widgets.stabilize_widget:StabilizeWidget
    - id: napari-egomotion.mosaic
      title: Mosaic
      python_name: napari_egomotion.plugin.widgets.mosaic_widget:MosaicWidget
    - id: napari-egomotion.augment
      title: Augment
      python_name: napari_egomotion.plugin.widgets.augment_widget:AugmentWidget
    - id: napari-egomotion.align
      title: Align
      python_name: napari_egomotion.plugin.widgets.align_widget:AlignWidget
    - id: napari-egomotion.batch
      title: Batch
      python_name: napari_egomotion.plugin.widgets.batch_widget:BatchWidget
    - id: napari-egomotion.table
      title: Motion table and plot
      python_name: napari_egomotion.plugin.panel.dock:TableWidget
    - id: napari-egomotion.read
      title: Open a stack lazily
      python_name: napari_egomotion.plugin.io.reader:get_reader
    - id: napari-egomotion.write
      title: Save layers with their calibration
      python_name: napari_egomotion.plugin.io.writer:write_layers
    - id: napari-egomotion.drifting_timelapse
      title: Drifting time-lapse
      python_name: napari_egomotion.plugin.io.sample_data:drifting_timelapse
    - id: napari-egomotion.handheld_pan
      title: Hand-held pan
      python_name: napari_egomotion.plugin.io.sample_data:handheld_pan
    - id: napari-egomotion.drone_survey
      title: Drone survey
      python_name: napari_egomotion.plugin.io.sample_data:drone_survey
    - id: napari-egomotion.two_stains
      title: Two stains
      python_name: napari_egomotion.plugin.io.sample_data:two_stains
  widgets:
    - command: napari-egomotion.estimate
      display_name: Estimate motion
    - command: napari-egomotion.stabilize
      display_name: Stabilize
    - command: napari-egomotion.mosaic
      display_name: Mosaic
    - command: napari-egomotion.augment
      display_name: Augment
    - command: napari-egomotion.align
      display_name: Align
    - command: napari-egomotion.batch
      display_name: Batch
    - command: napari-egomotion.table
      display_name: Motion table and plot
  menus:
    napari/layers/register:
      - command: napari-egomotion.estimate
      - command: napari-egomotion.stabilize
      - command: napari-egomotion.mosaic
      - command: napari-egomotion.augment
      - command: napari-egomotion.align
      - command: napari-egomotion.batch
      - command: napari-egomotion.table
  readers:
    - command: napari-egomotion.read
      accepts_directories: true
      # napari asks which reader to use for each ending here, even for a single picture. So PNG
      # and its like are left to napari, unless in a folder. A list of JPEGs has EXIF to be read.
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.zarr", "*.gif", "*.jpeg", "*.jpg",
         "*.npy", "*.nd2", "*.czi", "*.lif", "*.mrc", "*.mrcs", "*.map", "*.st", "*.ali", "*.rec",
         "*.avi", "*.m4v", "*.mkv", "*.mov", "*.mp4", "*.mpeg", "*.mpg", "*.mts", "*.webm", "*.wmv"]
  writers:
    - command: napari-egomotion.write
      display_name: OME-TIFF or ImageJ TIFF
      layer_types: ["image*", "labels*"]
      filename_extensions: [".ome.tif", ".tif", ".tiff"]
    - command: napari-egomotion.write
      display_name: OME-Zarr
      layer_types: ["image*", "labels*"]
      filename_extensions: [".zarr"]
    - command: napari-egomotion.write
      display_name: MP4 video
      layer_types: ["image*", "labels*"]
      filename_extensions: [".mp4"]
    - command: napari-egomotion.write
      display_name: PNG picture
      layer_types: ["image*", "labels*"]
      filename_extensions: [".png"]
  sample_data:
    - key: drifting_timelapse
      display_name: Drifting time-lapse
      command: napari-egomotion.drifting_timelapse
    - key: handheld_pan
      display_name: Hand-held pan
      command: napari-egomotion.handheld_pan
    - key: drone_survey
      display_name: Drone survey
      command: napari-egomotion.drone_survey
    - key: two_stains
      display_name: Two stains
      command: napari-egomotion.two_stains
