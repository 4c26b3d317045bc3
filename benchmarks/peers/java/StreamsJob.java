import java.time.Duration;
import java.util.Properties;
import java.util.concurrent.CountDownLatch;
import org.apache.datasketches.common.ArrayOfStringsSerDe;
import org.apache.datasketches.frequencies.ItemsSketch;
import org.apache.datasketches.memory.Memory;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StoreQueryParameters;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Grouped;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.TimeWindows;
import org.apache.kafka.streams.state.QueryableStoreTypes;
import org.apache.kafka.streams.state.ReadOnlyWindowStore;
import org.apache.kafka.streams.state.WindowStore;

/**
 * The same sketches in the Kafka Streams DSL, exactly once, with a changelog.
 *
 * <p>Arguments: BROKERS TOPIC MESSAGES GROUP [PROPERTY=VALUE]...
 */
public final class StreamsJob {
  private static final String STORE = "sketches";
  /** Repartitioning mixes partitions that are far apart in time, and none may be dropped. */
  private static final Duration GRACE = Duration.ofHours(2);

  /** Twice, so that the second time the code has been compiled. */
  public static void main(String[] args) throws InterruptedException {
    run(args, args[3] + "-cold");
    run(args, args[3] + "-warm");
  }

  private static void run(String[] args, String group) throws InterruptedException {
    Properties settings = new Properties();
    settings.put("bootstrap.servers", args[0]);
    settings.put("application.id", group);
    settings.put("processing.guarantee", "exactly_once_v2");
    for (int at = 4; at < args.length; at++) {
      String[] pair = args[at].split("=", 2);
      settings.put(pair[0], pair[1]);
    }

    Meter meter = new Meter();
    CountDownLatch left = new CountDownLatch(Integer.parseInt(args[2]));
    KafkaStreams streams = new KafkaStreams(topology(args[1], left), settings);
    streams.setStateListener(
        (state, before) -> {
          if (state == KafkaStreams.State.RUNNING) {
            meter.start();
          } else if (state == KafkaStreams.State.ERROR) {
            Runtime.getRuntime().halt(1);
          }
        });
    streams.start();
    left.await();
    // Checking the count is no part of the job. The last commit, which closing makes, is.
    meter.stop();
    Thread.sleep(200); // The last record is counted down just before it is stored.
    long counted = count(streams);
    meter.start();
    streams.close();
    meter.stop();
    meter.print(counted);
  }

  private static Topology topology(String topic, CountDownLatch left) {
    Serde<Request> requests =
        Serdes.serdeFrom(
            (name, request) -> {
              throw new UnsupportedOperationException("requests are only read");
            },
            (name, value) -> Request.parse(value));
    ArrayOfStringsSerDe strings = new ArrayOfStringsSerDe();
    Serde<ItemsSketch<String>> sketches =
        Serdes.serdeFrom(
            (name, sketch) -> sketch.toByteArray(strings),
            (name, value) ->
                value == null ? null : ItemsSketch.getInstance(Memory.wrap(value), strings));

    StreamsBuilder builder = new StreamsBuilder();
    builder.stream(
            topic,
            Consumed.with(Serdes.ByteArray(), requests)
                .withTimestampExtractor((record, time) -> ((Request) record.value()).timeMs()))
        // Only the tenant and the URL go through the repartition topic.
        .map((key, request) -> KeyValue.pair(request.tenant(), request.url()))
        .groupByKey(Grouped.with(Serdes.String(), Serdes.String()))
        .windowedBy(TimeWindows.ofSizeAndGrace(Duration.ofMillis(Request.WINDOW_MS), GRACE))
        .aggregate(
            () -> new ItemsSketch<String>(Request.MAP_SIZE),
            (tenant, url, sketch) -> {
              sketch.update(url);
              left.countDown();
              return sketch;
            },
            Materialized.<String, ItemsSketch<String>, WindowStore<Bytes, byte[]>>as(STORE)
                .withKeySerde(Serdes.String())
                .withValueSerde(sketches));
    return builder.build();
  }

  private static long count(KafkaStreams streams) {
    ReadOnlyWindowStore<String, ItemsSketch<String>> store =
        streams.store(
            StoreQueryParameters.fromNameAndType(STORE, QueryableStoreTypes.windowStore()));
    long counted = 0;
    try (var all = store.all()) {
      while (all.hasNext()) {
        counted += all.next().value.getStreamLength();
      }
    }
    return counted;
  }
}
