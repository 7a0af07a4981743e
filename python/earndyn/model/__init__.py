"""Components, schedules, presets and simulation."""
