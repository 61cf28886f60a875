import textwrap

import pytest

from roamfs.actors.wire.address import Address
from roamfs.actors.wire.invite import Invite, Ticket
from roamfs.storage.errors import Invalid

INVITE = Invite(Address("::1", 7700), bytes(32), Ticket("main", 5, False, 99).signed(b"key"))
LINE = INVITE.line()


@pytest.mark.parametrize("text", [LINE, f"\ufeff{LINE}\r\n", f'"{LINE}"', f"“{LINE}”", textwrap.fill(LINE, 40)])
def test_an_invite_survives_mail_and_chat(text):
    assert Invite.parse(text) == INVITE


def test_every_cut_or_typo_is_noticed():
    for at in range(len(LINE) - 1):
        for text in (LINE[:at], LINE[:at] + ("B" if LINE[at] == "A" else "A") + LINE[at + 1 :]):
            with pytest.raises(Invalid):
                Invite.parse(text)


def test_an_invite_of_a_later_release_says_to_upgrade():
    with pytest.raises(Invalid, match="upgrade"):
        Invite.parse("roamfs2:abc")
