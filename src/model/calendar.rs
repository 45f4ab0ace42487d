//! The proleptic Gregorian calendar in UTC, over the whole range of Postgres's times.

pub const MICROS_A_DAY: i64 = 86_400_000_000;
const DAYS_AN_ERA: i64 = 146_097;
/// From 0000-03-01, where eras of 400 years start, to 1970-01-01.
const DAYS_TO_1970: i64 = 719_468;

/// Days since 1970-01-01, or `None` if there is no such date. Year 0 is 1 BC.
#[inline(always)]
pub fn days(year: i64, month: i64, day: i64) -> Option<i64> {
    let leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let length = match month {
        2 => 28 + i64::from(leap),
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => return None,
    };
    // Years start in March, so that the leap day comes last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let (era, year) = (year.div_euclid(400), year.rem_euclid(400));
    let first = era * DAYS_AN_ERA + year * 365 + year / 4 - year / 100 + (153 * month + 2) / 5 - DAYS_TO_1970;
    (1..=length).contains(&day).then_some(first + day - 1)
}

fn civil(days: i64) -> (i64, i64, i64) {
    let (era, day) = ((days + DAYS_TO_1970).div_euclid(DAYS_AN_ERA), (days + DAYS_TO_1970).rem_euclid(DAYS_AN_ERA));
    let year = (day - day / 1460 + day / 36_524 - day / (DAYS_AN_ERA - 1)) / 365;
    let day = day - (year * 365 + year / 4 - year / 100);
    let month = (5 * day + 2) / 153;
    (era * 400 + year + i64::from(month >= 10), (month + 2) % 12 + 1, day - (153 * month + 2) / 5 + 1)
}

fn text(value: i64, days: i64, clock: &str) -> String {
    match value {
        i64::MAX => "infinity".into(),
        i64::MIN => "-infinity".into(),
        _ => {
            let (year, month, day) = civil(days);
            let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
            format!("{year:04}-{month:02}-{day:02}{clock}{era}")
        }
    }
}

pub fn date_text(days: i64) -> String {
    text(days, days, "")
}

pub fn timestamp_text(micros: i64) -> String {
    let clock = format!("T{}Z", clock_text(micros.rem_euclid(MICROS_A_DAY)));
    text(micros, micros.div_euclid(MICROS_A_DAY), &clock)
}

/// A time of day, given in microseconds.
pub fn clock_text(micros: i64) -> String {
    let seconds = micros / 1_000_000;
    let fraction = format!(".{:06}", micros % 1_000_000);
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_day_of_three_eras_survives_the_round_trip() {
        for day in (-900_000..-600_000).chain(-100_000..100_000) {
            let (year, month, of_month) = civil(day);
            assert_eq!(days(year, month, of_month), Some(day));
        }
        assert_eq!((days(1970, 1, 1), days(2000, 2, 29), days(1900, 2, 29)), (Some(0), Some(11_016), None));
    }

    #[test]
    fn text_is_what_postgres_reads() {
        assert_eq!(timestamp_text(-500_000), "1969-12-31T23:59:59.5Z");
        assert_eq!(timestamp_text(10_000_000), "1970-01-01T00:00:10Z");
        assert_eq!(date_text(days(0, 1, 1).unwrap()), "0001-01-01 BC");
    }
}
