//! When refreshes are due.
//!
//! A cron pattern is about the clock on the wall. A time that the clock skips in spring is due when the clock
//! has jumped, and one that it shows twice in autumn is due the first time. A pattern for every hour just goes on.

use chrono::{DateTime, NaiveDateTime, Offset, TimeDelta, TimeZone, Timelike, Utc};
use chrono_tz::{TZ_VARIANTS, Tz};
use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use graphcube_error::Result;
use graphcube_planner::spec::Refresh;
use graphcube_planner::{names, refuse};

#[derive(Debug, Clone)]
pub struct Schedule {
    cron: Cron,
    zone: Tz,
    hourly: bool,
}

impl Schedule {
    /// Refuses a schedule that is never due after `now`.
    pub fn of(refresh: &Refresh, now: DateTime<Utc>) -> Result<Option<Self>> {
        let name = refresh.timezone.as_deref().unwrap_or("UTC");
        let Some(&zone) = TZ_VARIANTS.iter().find(|zone| names::same(zone.name(), name)) else {
            let hint = Some(names::hint(name, &TZ_VARIANTS.map(Tz::name))).filter(|hint| hint.ends_with('?'));
            refuse!(
                "refresh.timezone: unknown zone `{name}`; {}",
                hint.as_deref().unwrap_or("write one like Europe/Zurich")
            )
        };
        let Some(pattern) = &refresh.cron else { return Ok(None) };
        let cron = match CronParser::builder()
            .seconds(Seconds::Optional)
            .year(Year::Disallowed)
            .build()
            .parse(pattern)
        {
            Ok(cron) => cron,
            Err(error) => {
                refuse!("refresh.cron: `{pattern}` is not a schedule ({error}); write one like \"0 2 * * *\"")
            }
        };
        let hourly = pattern.trim() == "@hourly" || pattern.split_whitespace().nth_back(3) == Some("*");
        let schedule = Self { cron, zone, hourly };
        if schedule.next_after(now).is_none() {
            refuse!("refresh.cron: `{pattern}` is never due; check its day and month");
        }
        Ok(Some(schedule))
    }

    fn next_on_the_wall(&self, after: NaiveDateTime) -> Option<NaiveDateTime> {
        Some(self.cron.find_next_occurrence(&after.and_utc(), false).ok()?.naive_utc())
    }

    /// When the wall clock first shows `time`, or has jumped past it.
    fn reached(&self, time: NaiveDateTime) -> Option<DateTime<Utc>> {
        let minutes =
            (1..=2 * 24 * 60).filter_map(|minutes| Some(time.with_second(0)? + TimeDelta::minutes(minutes)));
        [time]
            .into_iter()
            .chain(minutes)
            .find_map(|time| Some(self.zone.from_local_datetime(&time).earliest()?.to_utc()))
    }

    pub fn next_after(&self, after: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let local = after.with_nanosecond(0)?.with_timezone(&self.zone);
        let times = std::iter::successors(self.next_on_the_wall(local.naive_local()), |time| {
            self.next_on_the_wall(*time)
        });
        let first = times.filter_map(|time| self.reached(time)).find(|due| *due > after);
        let unbroken =
            self.cron.find_next_occurrence(&local.with_timezone(&local.offset().fix()), false).ok();
        let fits =
            |due: &DateTime<Utc>| self.cron.is_time_matching(&due.with_timezone(&self.zone)).unwrap_or(false);
        unbroken.map(|due| due.to_utc()).filter(|due| self.hourly && fits(due)).into_iter().chain(first).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule(cron: &str, zone: &str) -> Result<Option<Schedule>> {
        Schedule::of(
            &Refresh { cron: Some(cron.into()), timezone: Some(zone.into()), keep: Default::default() },
            "2026-01-01T00:00:00Z".parse().unwrap(),
        )
    }

    fn runs(cron: &str, from: &str, count: usize) -> Vec<String> {
        let schedule = schedule(cron, "Europe/Zurich").unwrap().unwrap();
        let times = std::iter::successors(Some(from.parse().unwrap()), |time| schedule.next_after(*time));
        times.skip(1).take(count).map(|time| time.format("%d %H:%M").to_string()).collect()
    }

    #[test]
    fn the_nights_when_clocks_change_have_one_run() {
        assert_eq!(runs("30 2 * * *", "2027-03-27T00:00:00Z", 3), ["27 01:30", "28 01:00", "29 00:30"]);
        assert_eq!(runs("30 2 * * *", "2027-10-30T00:00:00Z", 3), ["30 00:30", "31 00:30", "01 01:30"]);
        // A server that starts in the repeated hour.
        assert_eq!(runs("30 2 * * *", "2027-10-31T01:10:00.5Z", 1), ["01 01:30"]);
        assert_eq!(runs("15 * * * *", "2027-10-30T23:30:00Z", 3), ["31 00:15", "31 01:15", "31 02:15"]);
        assert_eq!(runs("0 15 * * * *", "2027-03-28T00:00:00Z", 3), ["28 00:15", "28 01:00", "28 01:15"]);
    }

    #[test]
    fn every_day_of_a_year_has_one_run_in_any_zone() {
        for zone in ["America/Santiago", "Australia/Lord_Howe", "America/New_York", "Africa/Cairo", "UTC"] {
            for cron in ["0 0 * * *", "15 2 * * *", "30 23 * * *"] {
                let schedule = schedule(cron, zone).unwrap().unwrap();
                let start = schedule.zone.with_ymd_and_hms(2026, 12, 31, 23, 45, 0).unwrap().to_utc();
                let times =
                    std::iter::successors(schedule.next_after(start), |time| schedule.next_after(*time));
                assert_eq!(
                    times.take_while(|time| *time < start + TimeDelta::days(365)).count(),
                    365,
                    "{cron} in {zone}"
                );
            }
        }
    }

    #[test]
    fn mistakes_are_named() {
        let error = |cron, zone| schedule(cron, zone).unwrap_err().to_string();
        assert!(error("0 2 * * *", "Europe/Zurch").ends_with("did you mean `Europe/Zurich`?"));
        assert!(error("nightly", "UTC").starts_with("refresh.cron: `nightly` is not a schedule"));
        assert!(error("0 2 30 2 *", "UTC").contains("never due"));
    }
}
