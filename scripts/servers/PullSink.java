import java.net.InetSocketAddress;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.TimeUnit;
import org.apache.avro.Protocol;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.ipc.generic.GenericResponder;
import org.apache.avro.ipc.netty.NettyServer;
import org.apache.flume.Context;
import org.apache.flume.Event;
import org.apache.flume.Transaction;
import org.apache.flume.conf.Configurable;
import org.apache.flume.sink.AbstractSink;

/**
 * A Flume sink that serves the protocol of Spark's sink through Avro's own server, for tests.
 *
 * <p>As there, a get blocks while the channel is empty, and a batch stays in an open transaction
 * until it is acknowledged, refused or timed out.
 */
public class PullSink extends AbstractSink implements Configurable {
    private static final Protocol PROTOCOL = Protocol.parse("""
        {"namespace": "org.apache.spark.streaming.flume.sink", "protocol": "SparkFlumeProtocol",
         "types": [
          {"name": "SparkSinkEvent", "type": "record", "fields": [
            {"name": "headers", "type": {"type": "map", "values": "string"}}, {"name": "body", "type": "bytes"}]},
          {"name": "EventBatch", "type": "record", "fields": [
            {"name": "errorMsg", "type": "string"}, {"name": "sequenceNumber", "type": "string"},
            {"name": "events", "type": {"type": "array", "items": "SparkSinkEvent"}}]}],
         "messages": {
          "getEventBatch": {"request": [{"name": "n", "type": "int"}], "response": "EventBatch"},
          "ack": {"request": [{"name": "sequenceNumber", "type": "string"}], "response": "null"},
          "nack": {"request": [{"name": "sequenceNumber", "type": "string"}], "response": "null"}}}
        """);

    private final Map<String, BlockingQueue<Boolean>> verdicts = new ConcurrentHashMap<>();
    private InetSocketAddress address;
    private int timeoutSeconds;

    @Override
    public void configure(Context context) {
        address = new InetSocketAddress(context.getString("hostname"), context.getInteger("port"));
        timeoutSeconds = context.getInteger("timeout", 60);
    }

    @Override
    public synchronized void start() {
        GenericResponder responder = new GenericResponder(PROTOCOL) {
            @Override
            public Object respond(Protocol.Message message, Object request) {
                Object argument = ((GenericRecord) request).get(0);
                if (message.getName().equals("getEventBatch")) {
                    CompletableFuture<GenericRecord> batch = new CompletableFuture<>();
                    // Flume ties a transaction to its thread.
                    new Thread(() -> transact((Integer) argument, batch)).start();
                    return batch.join();
                }
                BlockingQueue<Boolean> verdict = verdicts.get(argument.toString());
                if (verdict != null) {
                    verdict.add(message.getName().equals("ack"));
                }
                return null;
            }
        };
        try {
            new NettyServer(responder, address).start();
        } catch (InterruptedException interrupted) {
            throw new IllegalStateException(interrupted);
        }
        System.out.println("serving the pull protocol");
        super.start();
    }

    private void transact(int most, CompletableFuture<GenericRecord> batch) {
        String sequence = UUID.randomUUID().toString();
        verdicts.put(sequence, new LinkedBlockingQueue<>());
        Transaction transaction = getChannel().getTransaction();
        transaction.begin();
        try {
            List<GenericRecord> events = new ArrayList<>();
            while (events.size() < most) {
                Event event = getChannel().take();
                if (event != null) {
                    events.add(record("SparkSinkEvent", event.getHeaders(), ByteBuffer.wrap(event.getBody())));
                } else if (events.isEmpty()) {
                    Thread.sleep(200);
                } else {
                    break;
                }
            }
            batch.complete(record("EventBatch", "", sequence, events));
            if (Boolean.TRUE.equals(verdicts.get(sequence).poll(timeoutSeconds, TimeUnit.SECONDS))) {
                transaction.commit();
                System.out.println("committed " + events.size());
            } else {
                transaction.rollback();
                System.out.println("rolled back " + events.size());
            }
        } catch (InterruptedException | RuntimeException failure) {
            transaction.rollback();
            batch.complete(record("EventBatch", failure.toString(), "", List.of()));
        } finally {
            verdicts.remove(sequence);
            transaction.close();
        }
    }

    private static GenericRecord record(String type, Object... fields) {
        GenericRecord record = new GenericData.Record(PROTOCOL.getType(PROTOCOL.getNamespace() + "." + type));
        for (int index = 0; index < fields.length; index++) {
            record.put(index, fields[index]);
        }
        return record;
    }

    @Override
    public Status process() {
        return Status.BACKOFF;
    }
}
