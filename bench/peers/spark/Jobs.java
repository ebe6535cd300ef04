import java.io.Serializable;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.spark.SparkConf;
import org.apache.spark.api.java.Optional;
import org.apache.spark.api.java.function.Function;
import org.apache.spark.api.java.function.Function3;
import org.apache.spark.streaming.Duration;
import org.apache.spark.streaming.State;
import org.apache.spark.streaming.StateSpec;
import org.apache.spark.streaming.api.java.JavaDStream;
import org.apache.spark.streaming.api.java.JavaPairDStream;
import org.apache.spark.streaming.api.java.JavaStreamingContext;
import org.apache.spark.streaming.kafka010.ConsumerStrategies;
import org.apache.spark.streaming.kafka010.HasOffsetRanges;
import org.apache.spark.streaming.kafka010.KafkaUtils;
import org.apache.spark.streaming.kafka010.LocationStrategies;
import org.apache.spark.streaming.kafka010.OffsetRange;
import scala.Tuple2;

/** The jobs on Spark's DStreams. It has no transactions, so it does less than the others: its output is at least once. */
public class Jobs {
  private static final int CORES = Runtime.getRuntime().availableProcessors();
  private static KafkaProducer<byte[], byte[]> producer;
  private static Admin admin;

  public static void main(String[] args) throws Exception {
    Work work = Work.of(args);
    // A batch is a million records, or two million of the lightest. They fall due faster than they can be run.
    int ratePerPartition = work.job().equals("json-filter") ? 1_000_000 : 500_000;
    SparkConf conf = new SparkConf().setMaster("local[" + CORES + "]").setAppName(work.job())
        .set("spark.driver.host", "127.0.0.1")
        .set("spark.driver.bindAddress", "127.0.0.1")
        .set("spark.ui.enabled", "false")
        .set("spark.log.level", "ERROR")
        .set("spark.serializer", "org.apache.spark.serializer.KryoSerializer")
        .set("spark.streaming.kafka.maxRatePerPartition", Integer.toString(ratePerPartition));
    JavaStreamingContext context = new JavaStreamingContext(conf, new Duration(500));

    Map<String, Object> settings = new HashMap<>(work.consumerSettings());
    settings.putAll(Map.of("group.id", work.group() + "-driver", "auto.offset.reset", "earliest", "enable.auto.commit", false));
    settings.computeIfPresent("receive.buffer.bytes", (key, text) -> Integer.valueOf((String) text));
    settings.putAll(Map.of("key.deserializer", ByteArrayDeserializer.class, "value.deserializer", ByteArrayDeserializer.class));
    JavaDStream<ConsumerRecord<byte[], byte[]>> records = KafkaUtils.createDirectStream(
        context, LocationStrategies.PreferConsistent(), ConsumerStrategies.<byte[], byte[]>Subscribe(List.of(work.input()), settings));

    switch (work.job()) {
      case "word-count" -> writeTotals(context, work, wordCounts(records));
      case "distinct-keys" -> writeTotals(context, work, records.mapToPair(record -> new Tuple2<>(Work.text(record.key()), 1L)));
      case "clean" -> write(work, records, record -> Work.clean(record.value()));
      case "json-filter" ->
          write(work, records.filter(record -> Work.isError(record.value())), record -> new byte[][] {record.key(), record.value()});
      case "top-n" -> writeTop(work, wordCounts(records));
      default -> throw new IllegalArgumentException("no job " + work.job());
    }
    // A batch's outputs run in order, so this is its last.
    records.foreachRDD(rdd -> commit(work, ((HasOffsetRanges) rdd.rdd()).offsetRanges()));
    context.start();
    context.awaitTermination();
  }

  private static JavaPairDStream<String, Long> wordCounts(JavaDStream<ConsumerRecord<byte[], byte[]>> lines) {
    JavaPairDStream<String, Long> words = lines.flatMapToPair(line -> {
      List<Tuple2<String, Long>> pairs = new ArrayList<>(16);
      Work.words(line.value(), word -> pairs.add(new Tuple2<>(word, 1L)));
      return pairs.iterator();
    });
    return words.reduceByKey(Long::sum, CORES);
  }

  private static void writeTotals(JavaStreamingContext context, Work work, JavaPairDStream<String, Long> counts) {
    context.checkpoint("checkpoint");
    Function3<String, Optional<Long>, State<Long>, Tuple2<String, Long>> add = (key, count, total) -> {
      total.update(count.get() + (total.exists() ? total.get() : 0));
      return new Tuple2<>(key, total.get());
    };
    write(work, counts.mapWithState(StateSpec.function(add).numPartitions(CORES)),
        total -> new byte[][] {Work.bytes(total._1()), Work.bytes(total._2())});
  }

  private static void writeTop(Work work, JavaPairDStream<String, Long> counts) {
    Comparator<Tuple2<String, Long>> byCount = (Comparator<Tuple2<String, Long>> & Serializable) (a, b) -> a._2().compareTo(b._2());
    counts.reduceByKeyAndWindow(Long::sum, new Duration(Work.WINDOW_MS), new Duration(Work.SLIDE_MS), CORES).foreachRDD((rdd, time) -> {
      for (Tuple2<String, Long> word : rdd.top(Work.TOP, byCount)) {
        producer(work).send(new ProducerRecord<>(work.output(), null, time.milliseconds(), Work.bytes(word._1()), Work.bytes(word._2())));
      }
      producer(work).flush();
    });
  }

  private static <T> void write(Work work, JavaDStream<T> stream, Function<T, byte[][]> keyAndValue) {
    stream.foreachRDD(rdd -> rdd.foreachPartition(items -> {
      KafkaProducer<byte[], byte[]> shared = producer(work);
      while (items.hasNext()) {
        byte[][] record = keyAndValue.call(items.next());
        shared.send(new ProducerRecord<>(work.output(), record[0], record[1]));
      }
      shared.flush();
    }));
  }

  private static synchronized KafkaProducer<byte[], byte[]> producer(Work work) {
    if (producer == null) {
      producer = new KafkaProducer<>(new HashMap<>(work.producerSettings()), new ByteArraySerializer(), new ByteArraySerializer());
    }
    return producer;
  }

  /** Spark's own commitAsync would wait for the next tick. */
  private static void commit(Work work, OffsetRange[] ranges) {
    if (admin == null) {
      admin = Admin.create(Map.of("bootstrap.servers", work.brokers()));
    }
    Map<TopicPartition, OffsetAndMetadata> offsets = new HashMap<>();
    for (OffsetRange range : ranges) {
      offsets.put(range.topicPartition(), new OffsetAndMetadata(range.untilOffset()));
    }
    admin.alterConsumerGroupOffsets(work.group(), offsets);
  }
}
