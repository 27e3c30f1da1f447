<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS 3: notice a lost message after 50 ms, not after the default 3 s. -->
<profiles xmlns="http://www.eprosima.com">
  <data_writer profile_name="shm_fusion" is_default_profile="true">
    <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
    <times>
      <heartbeat_period><sec>0</sec><nanosec>50000000</nanosec></heartbeat_period>
    </times>
  </data_writer>
</profiles>
