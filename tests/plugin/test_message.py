import pytest
from qtpy.QtGui import QTextDocument

from napari_egomotion.plugin.message import Message


def test_a_name_stays_text_in_the_tooltip(qtbot):
    message, shown, text = Message(), QTextDocument(), "GFP <b>ctrl</b> & <img src=x>"
    qtbot.addWidget(message)
    message.say(text, alert=True)
    shown.setHtml(message.toolTip())
    assert shown.toPlainText() == text


@pytest.mark.parametrize(
    ("said", "shown"),
    [
        ("To hold it still, pass nonrigid=True.", "To hold it still, tick Non-rigid."),
        ("Pass fov=35. A lens may zoom.", "Set Field of view to 35. A lens may zoom."),
        ('It is rigid: model="affine" fits better.', "It is rigid: Model affine fits better."),
        (
            "Over max_crop=0.2. Use border='keep'.",
            "Over Max crop 0.2. Use Border keep.",
        ),
        ("walk--outdoors.mp4 is damaged.", "walk--outdoors.mp4 is damaged."),
        ("/films/model=a.tif is damaged.", "/films/model=a.tif is damaged."),
    ],
)
def test_a_remedy_names_the_forms_fields(qtbot, said, shown):
    qtbot.addWidget(message := Message())
    message.say(said, alert=True)
    assert message.text() == shown
