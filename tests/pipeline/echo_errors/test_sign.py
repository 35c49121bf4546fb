"""The rules by which votes decide a sign."""

from unittest import mock

import numpy as np

from csi_gpu.pipeline.echo_errors import sign
from csi_gpu.pipeline.echo_errors.correction import Correction


def test_a_duel_counts_only_if_the_items_own_first_vote_agrees(monkeypatch):
    monkeypatch.setattr(sign, "estimate_errors", lambda reader, *_: [Correction()] * len(reader))
    monkeypatch.setattr(sign, "_vote", lambda *_: [2.0, 2.0])
    reader = mock.MagicMock()
    reader.signed().__len__.return_value = 2
    reader.signed().select = list
    for first_votes, expected in (([0.0, 1.0], [0.0, 2.0]), ([1.0, 0.0], [2.0, 0.0])):
        ballots = list(map(sign._Ballot, first_votes))
        duels = sign._hold_duels(reader, ballots, np.ones(2), mock.Mock(), room=0)
        assert [duel.vote for duel in duels] == expected
