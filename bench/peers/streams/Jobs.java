import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.stream.Collectors;
import java.util.stream.Stream;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Grouped;
import org.apache.kafka.streams.kstream.KGroupedStream;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.TimeWindows;
import org.apache.kafka.streams.processor.WallclockTimestampExtractor;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.Record;

/** The jobs on Kafka Streams, exactly once, with stores in memory behind a large cache. */
public class Jobs {
  private static final byte[] NOTHING = {};

  public static void main(String[] args) {
    Work work = Work.of(args);
    StreamsBuilder builder = new StreamsBuilder();
    Consumed<byte[], byte[]> consumed = Consumed.with(Serdes.ByteArray(), Serdes.ByteArray());
    KStream<byte[], byte[]> records =
        builder.stream(work.input(), work.job().equals("top-n") ? consumed.withTimestampExtractor(new WallclockTimestampExtractor()) : consumed);

    switch (work.job()) {
      case "word-count" -> words(records).count().toStream().mapValues(total -> Work.bytes(total)).to(work.output(), Produced.keySerde(Serdes.String()));
      case "distinct-keys" -> records.groupByKey().count().toStream().mapValues(total -> Work.bytes(total)).to(work.output());
      case "clean" -> records.map((key, line) -> {
        byte[][] cleaned = Work.clean(line);
        return KeyValue.pair(cleaned[0], cleaned[1]);
      }).to(work.output());
      case "json-filter" -> records.filter((key, json) -> Work.isError(json)).to(work.output());
      case "top-n" -> top(words(records)).to(work.output());
      default -> throw new IllegalArgumentException("no job " + work.job());
    }

    Properties settings = new Properties();
    work.consumerSettings().forEach((key, value) -> settings.put("consumer." + key, value));
    work.producerSettings().forEach((key, value) -> settings.put("producer." + key, value));
    settings.putAll(Map.of(
        "application.id", work.group(),
        "bootstrap.servers", work.brokers(),
        "processing.guarantee", "exactly_once_v2",
        "commit.interval.ms", work.intervalMs(),
        "num.stream.threads", Runtime.getRuntime().availableProcessors(),
        "state.dir", "state",
        "dsl.store.suppliers.class", "org.apache.kafka.streams.state.BuiltInDslStoreSuppliers$InMemoryDslStoreSuppliers",
        // Where no key comes twice in an interval, a cache only costs.
        "statestore.cache.max.bytes", work.job().equals("distinct-keys") ? 0 : 256 << 20,
        "default.key.serde", Serdes.ByteArraySerde.class,
        "default.value.serde", Serdes.ByteArraySerde.class));
    settings.putAll(Map.of("poll.ms", work.intervalMs() / 10, "buffered.records.per.partition", 40_000, "producer.transaction.timeout.ms", 60_000));
    new KafkaStreams(builder.build(), settings).start();
  }

  private static KGroupedStream<String, byte[]> words(KStream<byte[], byte[]> lines) {
    KStream<String, byte[]> words = lines.flatMap((key, line) -> {
      List<KeyValue<String, byte[]>> pairs = new ArrayList<>(16);
      Work.words(line, word -> pairs.add(KeyValue.pair(word, NOTHING)));
      return pairs;
    });
    return words.groupByKey(Grouped.with("words", Serdes.String(), Serdes.ByteArray()));
  }

  /** Emits a window's top words whenever they change, stamped with the window's end. */
  private static KStream<byte[], byte[]> top(KGroupedStream<String, byte[]> words) {
    TimeWindows windows = TimeWindows.ofSizeAndGrace(Duration.ofMillis(Work.WINDOW_MS), Duration.ofMinutes(5)).advanceBy(Duration.ofMillis(Work.SLIDE_MS));
    return words.windowedBy(windows).count().toStream()
        .map((word, count) -> KeyValue.pair(word.window().end(), count + " " + word.key()))
        .groupByKey(Grouped.with("counts", Serdes.Long(), Serdes.String()))
        .aggregate(() -> "", (end, entry, top) -> rank(top, entry), Materialized.with(Serdes.Long(), Serdes.String()))
        .toStream()
        .process(() -> new ContextualProcessor<Long, String, byte[], byte[]>() {
          public void process(Record<Long, String> top) {
            for (String entry : top.value().split("\n")) {
              context().forward(new Record<>(Work.bytes(word(entry)), Work.bytes(count(entry)), top.key()));
            }
          }
        });
  }

  /** `top` has a count and a word on each line, greatest first. Counts only rise. */
  private static String rank(String top, String entry) {
    if (top.isEmpty()) {
      return entry;
    }
    String[] old = top.split("\n");
    if (old.length == Work.TOP && count(entry) <= count(old[Work.TOP - 1])) {
      return top;
    }
    Stream<String> others = Arrays.stream(old).filter(other -> !word(other).equals(word(entry)));
    return Stream.concat(others, Stream.of(entry)).sorted((a, b) -> Long.compare(count(b), count(a))).limit(Work.TOP).collect(Collectors.joining("\n"));
  }

  private static long count(String entry) {
    return Long.parseLong(entry, 0, entry.indexOf(' '), 10);
  }

  private static String word(String entry) {
    return entry.substring(entry.indexOf(' ') + 1);
  }
}
