import java.time.Duration;
import java.util.Collection;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.datasketches.frequencies.ItemsSketch;
import org.apache.kafka.clients.consumer.ConsumerRebalanceListener;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;

/**
 * A sketch of URLs for each tenant and window, in memory only: no checkpoints, no snapshots.
 *
 * <p>Arguments: BROKERS TOPIC MESSAGES GROUP [PROPERTY=VALUE]...
 */
public final class BareConsumer {
  private record Shard(String tenant, long window) {}

  /** Twice, so that the second time the code has been compiled. */
  public static void main(String[] args) {
    run(args, args[3] + "-cold");
    run(args, args[3] + "-warm");
  }

  private static void run(String[] args, String group) {
    long messages = Long.parseLong(args[2]);
    Properties settings = new Properties();
    settings.put("bootstrap.servers", args[0]);
    settings.put("group.id", group);
    settings.put("auto.offset.reset", "earliest");
    settings.put("enable.auto.commit", "false");
    for (int at = 4; at < args.length; at++) {
      String[] pair = args[at].split("=", 2);
      settings.put(pair[0], pair[1]);
    }

    Meter meter = new Meter();
    Map<Shard, ItemsSketch<String>> sketches = new HashMap<>();
    var bytes = new ByteArrayDeserializer();
    try (var consumer = new KafkaConsumer<>(settings, bytes, bytes)) {
      consumer.subscribe(
          List.of(args[1]),
          new ConsumerRebalanceListener() {
            @Override
            public void onPartitionsAssigned(Collection<TopicPartition> partitions) {
              meter.start();
            }

            @Override
            public void onPartitionsRevoked(Collection<TopicPartition> partitions) {}
          });
      for (long seen = 0; seen < messages; ) {
        var records = consumer.poll(Duration.ofSeconds(1));
        records.forEach(record -> add(sketches, Request.parse(record.value())));
        seen += records.count();
      }
      meter.stop();
    }
    meter.print(sketches.values().stream().mapToLong(ItemsSketch::getStreamLength).sum());
  }

  private static void add(Map<Shard, ItemsSketch<String>> sketches, Request request) {
    Shard shard = new Shard(request.tenant(), request.timeMs() / Request.WINDOW_MS);
    sketches.computeIfAbsent(shard, s -> new ItemsSketch<>(Request.MAP_SIZE)).update(request.url());
  }
}
