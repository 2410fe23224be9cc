<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "https://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node name="/org/updateengine/UpdateEngine1">
  <!--
    org.updateengine.UpdateEngine1:

    Installs A/B updates. org.updateengine.UpdateEngine1(5) has the headers, status numbers, errors and polkit
    actions. An attempt is a request that returns once it is accepted and ends with PayloadApplicationComplete.
  -->
  <interface name="org.updateengine.UpdateEngine1">
    <!-- ApplyPayload: Starts an attempt that installs a payload or OTA zip. A size of 0 means to the end. -->
    <method name="ApplyPayload">
      <arg name="url" type="s" direction="in"/>
      <arg name="offset" type="x" direction="in"/>
      <arg name="size" type="x" direction="in"/>
      <arg name="headers" type="as" direction="in"/>
    </method>
    <!-- ApplyPayloadFd: The same, from a file or pipe that the caller has opened. -->
    <method name="ApplyPayloadFd">
      <arg name="fd" type="h" direction="in"/>
      <arg name="offset" type="x" direction="in"/>
      <arg name="size" type="x" direction="in"/>
      <arg name="headers" type="as" direction="in"/>
    </method>
    <!-- ApplyPayloads: Installs payloads for different partitions as one update, with one switch. -->
    <method name="ApplyPayloads">
      <arg name="payloads" type="a(sxxas)" direction="in"/>
    </method>
    <!-- ApplyPayloadsFd: The same, from descriptors. -->
    <method name="ApplyPayloadsFd">
      <arg name="payloads" type="a(hxxas)" direction="in"/>
    </method>
    <!-- Bind: Sends the caller a StatusUpdate at once, and keeps the daemon running while the caller is on the bus. -->
    <method name="Bind">
      <arg name="bound" type="b" direction="out"/>
    </method>
    <!-- Unbind: Undoes Bind. -->
    <method name="Unbind">
      <arg name="was_bound" type="b" direction="out"/>
    </method>
    <!-- Suspend: Pauses the attempt, in any phase. -->
    <method name="Suspend"/>
    <!-- Resume: Lets a suspended attempt go on. -->
    <method name="Resume"/>
    <!-- Cancel: Ends the attempt with error 48. Its checkpoint is kept. -->
    <method name="Cancel"/>
    <!-- SetMaxBytesPerSecond: Changes the rate limit for the rest of the attempt. 0 lifts it. -->
    <method name="SetMaxBytesPerSecond">
      <arg name="rate" type="t" direction="in"/>
    </method>
    <!-- ResetStatus: Makes the running slot boot next, and forgets the update, its checkpoint and the last error. -->
    <method name="ResetStatus"/>
    <!-- VerifyPayloadApplicable: Whether a local payload, or its metadata alone, fits this device and its running slot. -->
    <method name="VerifyPayloadApplicable">
      <arg name="path" type="s" direction="in"/>
      <arg name="applicable" type="b" direction="out"/>
    </method>
    <!-- CheckPayloadFd: The same check, answered with the error number and sentence that an install would give, or 0. -->
    <method name="CheckPayloadFd">
      <arg name="fd" type="h" direction="in"/>
      <arg name="code" type="i" direction="out"/>
      <arg name="message" type="s" direction="out"/>
    </method>
    <!-- AllocateSpaceForPayload: 0, or the total size of the images that do not fit in their partitions. -->
    <method name="AllocateSpaceForPayload">
      <arg name="path" type="s" direction="in"/>
      <arg name="headers" type="as" direction="in"/>
      <arg name="needed" type="x" direction="out"/>
    </method>
    <!-- SetShouldSwitchSlotOnReboot: Starts an attempt that verifies the installed update again and switches to it.
         The path names its metadata, or is empty for the copy that the daemon kept. -->
    <method name="SetShouldSwitchSlotOnReboot">
      <arg name="path" type="s" direction="in"/>
    </method>
    <!-- Activate: The same, with the headers FORCE and IF_NEWER. -->
    <method name="Activate">
      <arg name="path" type="s" direction="in"/>
      <arg name="headers" type="as" direction="in"/>
    </method>
    <!-- AskBeforeReboot: Asks the hooks whether the device may reboot: go, later or no, or empty without hooks. -->
    <method name="AskBeforeReboot">
      <arg name="answer" type="s" direction="out"/>
      <arg name="hook" type="s" direction="out"/>
      <arg name="reason" type="s" direction="out"/>
    </method>
    <!-- ResetShouldSwitchSlotOnReboot: Makes the running slot boot next, and keeps the installed update. -->
    <method name="ResetShouldSwitchSlotOnReboot"/>
    <!-- TriggerPostinstall: Starts an attempt that verifies the installed update and runs one postinstall step. -->
    <method name="TriggerPostinstall">
      <arg name="partition" type="s" direction="in"/>
    </method>
    <!-- CleanupSuccessfulUpdate: Starts an attempt that ends once the running slot is not on trial: with 0, or with 62
         after a rollback. -->
    <method name="CleanupSuccessfulUpdate"/>
    <!-- MarkBootSuccessful: Marks the running slot good. -->
    <method name="MarkBootSuccessful"/>
    <!-- MarkBootFailed: Gives up the running slot, if it is on trial. The other slot reports the reason. -->
    <method name="MarkBootFailed">
      <arg name="reason" type="s" direction="in"/>
    </method>
    <!-- Rollback: Makes the other slot boot next, if it still holds the previous version. -->
    <method name="Rollback"/>

    <!-- StatusUpdate: Sent when the status changes, and four times a second while an update runs. -->
    <signal name="StatusUpdate">
      <arg name="status" type="i"/>
      <arg name="progress" type="d"/>
    </signal>
    <!-- PayloadApplicationComplete: Sent once for each attempt, after the properties have their final values. -->
    <signal name="PayloadApplicationComplete">
      <arg name="code" type="i"/>
    </signal>

    <!-- Status: Android's status number. -->
    <property name="Status" type="i" access="read"/>
    <!-- Progress: From 0 to 1 within the status; it never goes back. -->
    <property name="Progress" type="d" access="read"/>
    <!-- Suspended: Whether the attempt is paused. -->
    <property name="Suspended" type="b" access="read"/>
    <!-- Partition: The one being worked on, or empty. -->
    <property name="Partition" type="s" access="read"/>
    <!-- BytesDone: Of the payloads while downloading, of the images while verifying. -->
    <property name="BytesDone" type="t" access="read"/>
    <!-- BytesTotal: What BytesDone will reach, or 0. -->
    <property name="BytesTotal" type="t" access="read"/>
    <!-- SecondsLeft: An estimate for this status, or -1. -->
    <property name="SecondsLeft" type="x" access="read"/>
    <!-- MaxBytesPerSecond: The attempt's rate limit, or 0. -->
    <property name="MaxBytesPerSecond" type="t" access="read"/>
    <!-- RetryReason: Why the download waits to try again, or empty. -->
    <property name="RetryReason" type="s" access="read"/>
    <!-- RetrySeconds: What is left of that wait. -->
    <property name="RetrySeconds" type="t" access="read"/>
    <!-- HeldBy: The hook that is holding the update, or empty. -->
    <property name="HeldBy" type="s" access="read"/>
    <!-- HoldStage: What it holds: download, switch or reboot. -->
    <property name="HoldStage" type="s" access="read"/>
    <!-- HoldAnswer: later or no, or pending while it takes its time. -->
    <property name="HoldAnswer" type="s" access="read"/>
    <!-- HoldReason: Its last line of output, or how it failed. -->
    <property name="HoldReason" type="s" access="read"/>
    <!-- LastErrorCode: How the last attempt ended; 0 while one runs. -->
    <property name="LastErrorCode" type="i" access="read"/>
    <!-- LastErrorMessage: One sentence with the cause and what to do. -->
    <property name="LastErrorMessage" type="s" access="read"/>
    <!-- LastHttpStatus: Of the server's answer that ended the last attempt, or 0. -->
    <property name="LastHttpStatus" type="i" access="read"/>
    <!-- BootedSlot: A or B, or empty when unknown. -->
    <property name="BootedSlot" type="s" access="read"/>
    <!-- ActiveSlot: The one that boots next, or empty when unknown. -->
    <property name="ActiveSlot" type="s" access="read"/>
    <!-- LastResult: not-attempted, need-reboot, on-trial, successful or rolled-back. -->
    <property name="LastResult" type="s" access="read"/>
    <!-- LastResultReason: Why the last update is not running after its reboot, or empty. -->
    <property name="LastResultReason" type="s" access="read"/>
    <!-- BootError: Why the boot state is unknown, or empty. -->
    <property name="BootError" type="s" access="read"/>
    <!-- Version: Of the running system, from the configuration or os-release. -->
    <property name="Version" type="s" access="read"/>
    <!-- UpdateVersion: Of the latest update. -->
    <property name="UpdateVersion" type="s" access="read"/>
    <!-- PreviousVersion: What was running when the latest update was installed. -->
    <property name="PreviousVersion" type="s" access="read"/>
    <!-- Slots: Each slot's name, state (good, trial, bad or unknown) and version. -->
    <property name="Slots" type="a(sss)" access="read"/>
    <!-- Metrics: Figures about the latest update, over all its attempts. -->
    <property name="Metrics" type="a{st}" access="read"/>
  </interface>
</node>
