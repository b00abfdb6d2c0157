from qtpy.QtGui import QTextDocument

from napari_egomotion.plugin.message import Message


def test_a_name_stays_text_in_the_tooltip(qtbot):
    message, shown, text = Message(), QTextDocument(), "GFP <b>ctrl</b> & <img src=x>"
    qtbot.addWidget(message)
    message.say(text, alert=True)
    shown.setHtml(message.toolTip())
    assert shown.toPlainText() == text
