name: napari-egomotion
display_name: Egomotion
