"""The text that makes a system run a party unattended: for systemd, cron or Windows."""

import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from xml.sax.saxutils import escape

from fedlogit.common.base.platforms import command_line
from fedlogit.common.errors import InputError
from fedlogit.federation.home import Home

#: How long a nightly visit stays while a plan is moving.
STAY_SECONDS = 4 * 3600


@dataclass(frozen=True)
class Job:
    home: Home
    data: Path | None
    #: The hour and minute of a nightly visit. Without it, the party keeps running.
    at: tuple[int, int] | None
    user: str

    @classmethod
    def of(cls, home: Home, data: Path | None, at: str | None, user: str) -> "Job":
        if home.is_analyst:
            raise InputError("an analyst's home has nothing to run unattended")
        if home.is_coordinator and (data or at):
            raise InputError("the coordinator has no --data and keeps running, so it has no --at")
        if home.is_site and not (data or home.data_settings_path.exists()):
            raise InputError("give the site's --data, or a SQL query in its data.toml")
        time = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", at or "")
        if at is not None and time is None:
            raise InputError("--at takes a time of day, such as 02:00")
        job = cls(home, data, (int(time[1]), int(time[2])) if time else None, user)
        if not "".join([*job.command, user]).isprintable():
            raise InputError("a path or the user has a line break or another control character")
        return job

    @property
    def command(self) -> list[str]:
        """By this very Python, since a service has no virtual environment on its PATH."""
        role = "coordinator" if self.home.is_coordinator else "worker"
        words = [sys.executable, "-P", "-m", "fedlogit", role, str(self.home.path.absolute())]
        words += ["--data", str(self.data.absolute())] if self.data else []
        return words + (["--once", "--stay", str(STAY_SECONDS)] if self.at else [])


def systemd_unit(job: Job) -> str:
    if job.at:
        raise InputError("a systemd unit keeps the party running; for --at, use --for cron")

    def word(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'

    return f"""\
[Unit]
Description=fedlogit {job.home.name}
Wants=network-online.target
After=network-online.target

[Service]
User={job.user.replace("%", "%%")}
ExecStart={" ".join(map(word, job.command)).replace("$", "$$")}
Restart=on-failure
RestartSec=10
# Status 2 is a bad setting or file, which a restart does not mend.
RestartPreventExitStatus=2
NoNewPrivileges=true
ProtectSystem=strict
ReadWritePaths={word(str(job.home.path.absolute()))} /tmp

[Install]
WantedBy=multi-user.target
"""


def cron_line(job: Job) -> str:
    if job.home.is_coordinator:
        raise InputError("the coordinator must keep running; use --for systemd")
    when = f"{job.at[1]} {job.at[0]} * * *" if job.at else "*/15 * * * *"
    command = command_line([*job.command, *["--once"] * (not job.at)], windows=False)
    log = command_line([job.home.path.absolute() / "worker.log"], windows=False)
    # cron reads a bare % as the end of the command.
    return f"{when} {command} >> {log} 2>&1\n".replace("%", r"\%")


def windows_task(job: Job) -> str:
    """For `schtasks /create /xml`. A password logon lets the task reach a network share."""
    trigger = "<BootTrigger><Enabled>true</Enabled></BootTrigger>"
    if job.at:
        trigger = (
            f"<CalendarTrigger><StartBoundary>2020-01-01T{job.at[0]:02}:{job.at[1]:02}:00"
            "</StartBoundary><ScheduleByDay><DaysInterval>1</DaysInterval></ScheduleByDay>"
            "</CalendarTrigger>"
        )
    program, *arguments = job.command
    return f"""\
<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo><Description>fedlogit {escape(job.home.name)}</Description></RegistrationInfo>
  <Triggers>{trigger}</Triggers>
  <Principals>
    <Principal id="Author">
      <UserId>{escape(job.user)}</UserId><LogonType>Password</LogonType>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <RestartOnFailure><Interval>PT1M</Interval><Count>255</Count></RestartOnFailure>
  </Settings>
  <Actions Context="Author">
    <Exec>
      <Command>{escape(program)}</Command>
      <Arguments>{escape(subprocess.list2cmdline(arguments))}</Arguments>
    </Exec>
  </Actions>
</Task>
"""
