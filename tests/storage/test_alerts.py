from packwatch.records.state import iso
from packwatch.storage.reader import AlertFilter, open_reader
from tests.storage.made import NOON, alert, at, running


async def test_alerts_are_filtered_and_paged_newest_first(dsn, tmp_path):
    alerts = [
        alert("a", NOON, cleared_at=iso(NOON + 5), message="'); DROP TABLE alerts; -- Ω"),
        alert("b", NOON + 1, kind="stale", cells=[], evidence={}, acknowledged_at=iso(NOON + 2)),
        alert("c", NOON + 2, severity="critical", cells=[1, 2]),
        alert("d", NOON + 3, pack="van"),
    ]
    async with running(tmp_path, dsn, {"rig": 4, "van": 4}) as store:
        for each in (alert("a"), *alerts):
            store.add_alert(each)
        await store.drain()

        async def ids(**filters):
            return "".join(
                each["id"] for each in (await store.reader.alerts(AlertFilter(**filters)))["alerts"]
            )

        assert await store.reader.alerts() == {"alerts": alerts[::-1], "total": 4}
        assert await store.reader.alerts(limit=2, offset=1) == {"alerts": [alerts[2], alerts[1]], "total": 4}
        assert [await ids(pack="rig"), await ids(pack=""), await ids(pack="\0\ud800")] == ["cba", "", ""]
        assert [await ids(kind="stale"), await ids(severity="critical")] == ["b", "c"]
        assert [await ids(cell=3), await ids(cell=10**20)] == ["da", ""]
        assert [await ids(open=True), await ids(open=False), await ids(acknowledged=True)] == [
            "dcb",
            "a",
            "b",
        ]
        assert await ids(since=at(NOON + 1), until=at(NOON + 2)) == "cb"


async def test_an_acknowledgement_made_elsewhere_stands_until_the_alert_escalates(dsn, tmp_path):
    async with running(tmp_path, dsn) as store:

        async def after(change):
            store.add_alert(alert(**change))
            await store.drain()
            return await store.acknowledged_elsewhere(["a1", "unknown"])

        assert await after({}) == {}
        elsewhere = open_reader(dsn)
        acknowledged = await elsewhere.acknowledge("a1")
        assert await elsewhere.acknowledge("a1") == acknowledged
        assert await elsewhere.acknowledge("unknown") is None
        await elsewhere.close()
        assert await after({"message": "Now 1.7 times\0"}) == {"a1": acknowledged["acknowledged_at"]}
        assert await after({"severity": "critical"}) == {}
